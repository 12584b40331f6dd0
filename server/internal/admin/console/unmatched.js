// The Overview's card of descriptors that match no rule, each with the rule that comes nearest.

/** @import { Unmatched } from "./api.js" */
import { pathOf } from "./api.js";
import { card, h, quiet, sentence } from "./dom.js";
import { ago } from "./figures.js";
import { plural, visible } from "./text.js";

/** @type {Record<string, string>} */
export const REASONS = {
  domain: "unknown domain",
  order: "wrong order",
  too_short: "too few entries",
  too_long: "too many entries",
  key: "unknown key",
  value: "other value",
};

/** @param {Unmatched[]} patterns */
export const unmatchedCard = (patterns) => card("Matching no rule",
  h("a", { className: "quiet", id: "watch-unmatched", href: "#/tail/unmatched" }, "Watch these calls"),
  h("p", "quiet", "Nothing limits these descriptors."), h("div", "list", ...patterns.map(describe)));

/**
 * @param {Unmatched} p
 * @param {number} i
 */
function describe({ nearest, ...p }, i) {
  return h("div", "stack tight",
    h("div", "row",
      h("h3", "", h("code", "", visible(p.keys.join(", ")) || "(no entries)"), " ", quiet(`in ${visible(p.domain)}`), " ",
        // Rules for a few of a key's values are usually meant that way.
        h("span", p.reason === "value" ? "tag plain" : "tag bad", REASONS[p.reason] ?? p.reason)),
      quiet(`${plural(p.count, "time")}, last ${ago(p.last_seen)}`)),
    nearest ? describeNearest(nearest, i) : h("p", "quiet", "The rules have nothing like it."));
}

/**
 * @param {NonNullable<Unmatched["nearest"]>} nearest
 * @param {number} i
 */
function describeNearest(nearest, i) {
  const href = `#/${pathOf("rules", nearest.domain)}`;
  const link = h("a", { className: "code", id: `nearest-${i}`, href }, visible(nearest.rule ?? nearest.domain));
  const differences = nearest.differences.map((difference) => sentence(visible(difference.detail)));
  return h("p", "", "Nearest: ", link, ". ", differences.join(" "));
}
