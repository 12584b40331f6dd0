// The Overview's card of descriptors that match no rule, each with the rule that comes nearest.

/** @import { Unmatched } from "./api.js" */
import { pathOf } from "./api.js";
import { card, h, quiet, sentence } from "./dom.js";
import { keyed } from "./redraw.js";
import { plural, visible } from "./text.js";
import { ago } from "./times.js";

/** @type {Record<string, string>} */
export const REASONS = {
  domain: "unknown domain",
  order: "wrong order",
  too_short: "too few entries",
  too_long: "too many entries",
  key: "unknown key",
  value: "other value",
};

/** @param {Unmatched} pattern */
const nameOf = ({ domain, keys, reason }) => JSON.stringify([domain, keys, reason]);

/** @param {Unmatched[]} patterns */
export function unmatchedCard(patterns) {
  // They are sorted by name, so that they do not move about as their counts change.
  const byName = patterns.toSorted((a, b) => nameOf(a).localeCompare(nameOf(b)));
  return card("Matching no rule",
    h("a", { className: "quiet", href: "#/tail/unmatched" }, "Watch these calls"),
    h("p", "quiet", "Nothing limits these descriptors."),
    h("div", "list", ...byName.map((pattern) => keyed(nameOf(pattern), describe(pattern)))));
}

/** @param {Unmatched} pattern */
function describe({ nearest, ...p }) {
  return h("div", "stack tight",
    h("div", "row",
      h("h3", "", h("code", "", visible(p.keys.join(", ")) || "(no entries)"), " ", quiet(`in ${visible(p.domain)}`), " ",
        // Rules for a few of a key's values are usually meant that way.
        h("span", p.reason === "value" ? "tag plain" : "tag bad", REASONS[p.reason] ?? p.reason)),
      quiet(`${plural(p.count, "time")}, last ${ago(p.last_seen)}`)),
    nearest ? describeNearest(nearest) : h("p", "quiet", "The rules have nothing like it."));
}

/** @param {NonNullable<Unmatched["nearest"]>} nearest */
function describeNearest(nearest) {
  const href = `#/${pathOf("rules", nearest.domain)}`;
  const link = h("a", { className: "code", href }, visible(nearest.rule ?? nearest.domain));
  const differences = nearest.differences.map((difference) => sentence(visible(difference.detail)));
  return h("p", "", "Nearest: ", link, ". ", differences.join(" "));
}
