// The Near limits page, which ranks a domain's consumers by how close they are to being throttled.

/** @import { Domain, TopConsumer, Top } from "./api.js" */
import { call, pathOf, session } from "./api.js";
import { domainPage, linkTo } from "./directory.js";
import { Status, card, empty, fill, h, quiet, table } from "./dom.js";
import { number } from "./figures.js";
import { duration } from "./times.js";
import { plural, visible } from "./text.js";

/** @param {string} [name] */
export const topPage = (name) => domainPage("top", "Near limits", name, async (domain) => {
  const status = new Status();
  const rows = h("div", "", empty("Reading each consumer's buckets…"));
  const scope = quiet();
  const again = h("button", "small", "Refresh");
  // It reads every consumer's buckets, so it is not refreshed unasked.
  const refresh = async () => {
    again.disabled = true;
    await status.run(async () => {
      /** @type {Top} */
      const top = await call("GET", `${pathOf("domains", domain.name, "top")}?limit=50`);
      fill(rows, top.items.length ? listing(domain, top.items) : empty("No consumer has used any of its limits."));
      fill(scope, `${plural(top.checked, "consumer")} compared at ${new Date().toLocaleTimeString("en-GB")}.`,
        !top.complete && " There are more: those that called lately came first.");
    });
    again.disabled = false;
  };
  again.onclick = refresh;
  refresh();
  return card("Throttled, then nearest to a limit", again, status.element, rows, scope);
});

/**
 * @param {Domain} domain
 * @param {TopConsumer[]} consumers
 */
function listing(domain, consumers) {
  const headings = ["Consumer", "~Plan", "Nearest limit", "~Recent denials", "Next call"];
  return table(headings, consumers.map((consumer) => [
    consumer.registered || !session.readOnly
      ? linkTo("consumer", domain, consumer.id)
      : h("span", "", consumer.id, " ", quiet("not registered")),
    h("span", "", consumer.plan ?? quiet("none"), consumer.plan_assumed && quiet(" (assumed)")),
    nearest(consumer),
    consumer.denials ? number(consumer.denials) : quiet("none"),
    consumer.throttled ? h("span", "tag bad", `in ${duration(consumer.nearest?.wait_seconds ?? 0)}`) : quiet("passes"),
  ]));
}

/** @param {TopConsumer} consumer */
function nearest({ nearest: bucket, share, throttled, group = "" }) {
  if (!bucket) return quiet("none used");
  const level = h("div", "");
  level.style.width = `${Math.min(share, 1) * 100}%`;
  return h("div", "stack tight",
    h("span", "",
      `${Math.round(share * 100)}% `,
      quiet(`of ${bucket.name}`, bucket.holder === "group" && `, shared by ${visible(group)}`)),
    h("div", throttled ? "fill bad" : "fill", level));
}
