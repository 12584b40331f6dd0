// The Near limits page, which ranks a domain's consumers by how close they are to being throttled.

/** @import { Domain, NextCall, TopConsumer, Top } from "./api.js" */
import { call, pathOf, session } from "./api.js";
import { domainPage, linkTo } from "./directory.js";
import { Outcome, card, empty, fill, h, quiet, table } from "./dom.js";
import { number, percent } from "./figures.js";
import { plural, visible } from "./text.js";
import { summaryOf, toneOf } from "./verdict.js";

/** @param {string} [name] */
export const topPage = (name) => domainPage("top", "Near limits", name, async (domain) => {
  const status = new Outcome();
  const rows = h("div", "", empty("Reading each consumer's buckets…"));
  const scope = quiet();
  const again = h("button", "small", "Refresh");
  // It reads every consumer's buckets, so it is not refreshed unasked.
  const refresh = () => status.run(async () => {
    /** @type {Top} */
    const top = await call("GET", `${pathOf("domains", domain.name, "top")}?limit=50`);
    fill(rows, top.items.length ? listing(domain, top.items) : empty("No consumer has used any of its limits."));
    fill(scope, `${plural(top.checked, "consumer")} compared at ${new Date().toLocaleTimeString("en-GB")}.`,
      !top.complete && " There are more: those that called lately came first.");
  });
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
    nextCall(consumer.next_call),
  ]));
}

/** @param {NextCall} next */
function nextCall(next) {
  if (next.verdict === "passes") return quiet(summaryOf(next));
  return h("span", `verdict ${toneOf(next.verdict)}`, summaryOf(next));
}

/** @param {TopConsumer} consumer */
function nearest({ nearest: bucket, share, next_call, group = "" }) {
  if (!bucket) return quiet("none used");
  const level = h("div", "");
  level.style.width = `${Math.min(share, 1) * 100}%`;
  return h("div", "stack tight",
    h("span", "",
      `${percent(share)} `,
      quiet(`of ${bucket.name}`, bucket.holder === "group" && `, shared by ${visible(group)}`)),
    h("div", `fill ${toneOf(next_call.verdict)}`, level));
}
