// The Bans page, which lists the bans in force and lifts them.

/** @import { Page } from "./api.js" */
import { call, pathOf } from "./api.js";
import { Status, card, empty, field, fill, h, keepFresh, quiet } from "./dom.js";
import { duration } from "./times.js";
import { visible } from "./text.js";

/**
 * @typedef {{id: string, domain: string, rule: string, limit: string, entries: {key: string, value: string}[],
 *   count: number, seconds_left: number}} Ban
 */

const SHOWN = 100;

/** @param {AbortSignal} leaving */
export function bansPage(leaving) {
  const status = new Status();
  const outcome = new Status();
  const list = h("div", "list");
  const search = h("input", { type: "search", spellcheck: false, placeholder: "key=value" });
  // Answers may come out of order, and only that to the latest request is shown.
  let latestRequest = 0;
  const refresh = async () => {
    const request = ++latestRequest;
    const entry = search.value.includes("=") ? search.value : "";
    /** @type {Page<Ban>} */
    const page = await call("GET", `bans?${new URLSearchParams({ entry, limit: String(SHOWN) })}`);
    if (request !== latestRequest) return;
    const longestFirst = page.items.sort((a, b) => b.seconds_left - a.seconds_left);
    fill(list,
      ...longestFirst.map((ban) => describe(ban, lift)),
      !page.items.length && empty(entry ? "No ban has that entry." : "Nobody is banned."),
      !!page.next && h("p", "quiet", `There are more than these ${SHOWN}. Find one by its entry, or run tollgate ban list.`));
  };
  const lift = (/** @type {Ban} */ ban) => outcome.run(async () => {
    await call("DELETE", pathOf("bans", ban.id));
    await refresh();
    return `The ban on ${whom(ban)} is lifted.`;
  });
  search.oninput = () => status.run(refresh);
  keepFresh(leaving, status, refresh);
  return [h("h1", "", "Bans"), status.element,
    card("In force", "on all replicas", h("div", "filters", field("Find an entry", search)), outcome.element, list)];
}

/** @param {Ban} ban */
const whom = (ban) => visible(ban.entries.map(({ key, value }) => `${key}=${value}`).join(","));

/**
 * @param {Ban} ban
 * @param {(ban: Ban) => void} lift
 */
const describe = (ban, lift) => h("div", "row",
  h("div", "stack tight",
    h("h3", "", h("code", "", whom(ban)), " ", ban.count > 1 && h("span", "tag bad", `ban ${ban.count}`)),
    quiet(`${visible(ban.domain)} · ${visible(ban.limit)} · ends in ${duration(ban.seconds_left)}`)),
  h("button", {
    className: "admin-only",
    id: `lift-${ban.id}`,
    ariaLabel: `Lift the ban on ${whom(ban)}`,
    onclick: () => lift(ban),
  }, "Lift"));
