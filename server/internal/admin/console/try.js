// The Try a request page, which explains how a call would be decided, and charges nothing.

/** @import { Bucket, Domain, Explained, NextCall } from "./api.js" */
import { call, listAll, pathOf } from "./api.js";
import { gauge } from "./buckets.js";
import { chooseDomain, remembered } from "./choices.js";
import { card, empty, field, fill, form, h, quiet, sentence } from "./dom.js";
import { parseEntries } from "./entries.js";
import { exact } from "./figures.js";
import { domainPicker } from "./plans.js";
import { trimmed } from "./text.js";
import { verdictMessage } from "./verdict.js";

export async function tryPage() {
  /** @type {Domain[]} */
  const domains = await listAll("domains");
  const chosen = chooseDomain(domains);
  const domain = domainPicker(domains, chosen?.name);
  const placeholder = `${chosen?.consumer_key ?? "key"}=value`;
  const descriptors = h("textarea", { name: "descriptors", rows: 4, required: true, spellcheck: false, placeholder });
  remembered("descriptors", descriptors);
  const hits = h("input", { name: "hits", type: "number", min: "0", value: "1", required: true });
  const noResult = h("div", "card", empty("The decision and its reasons will appear here."));
  const result = h("div", { className: "stack", ariaLive: "polite" }, noResult);

  const explain = async () => {
    // If this request fails, the answer to the one before must not pass for its own.
    fill(result, noResult);
    const lines = descriptors.value.split("\n").filter(trimmed);
    const asked = domain.value;
    /** @type {{next_call: NextCall, descriptors: Explained[]}} */
    const answer = await call("POST", "explain", {
      domain: asked,
      descriptors: lines.map((line) => ({ entries: entriesOf(line), hits_addend: hits.value })),
    });
    fill(result, verdictMessage("This call", answer.next_call), ...answer.descriptors.map((d) => reasons(asked, d)));
  };
  return [
    h("div", "row", h("h1", "", "Try a request"), quiet("Nothing is charged")),
    h("div", "split reversed",
      h("div", "card", form(explain,
        field("Domain", domain),
        field("Descriptors", descriptors, "One to a line, as key=value,key=value. Write \\, for a comma in a value."),
        field("Hits", hits), h("button", "primary", "Explain"))),
      result),
  ];
}

/** @param {string} line */
function entriesOf(line) {
  const entries = parseEntries(line);
  const faulty = entries.find(({ key, value }) => !key || value === undefined);
  if (faulty) throw new Error(`"${faulty.key || `=${faulty.value}`}" is not key=value`);
  return entries;
}

/**
 * @param {string} domain
 * @param {Explained} d
 */
const reasons = (domain, d) => card(d.descriptor, d.rule ? `rule ${d.rule}` : "no rule",
  d.consumer && h("p", "",
    h("a", { href: `#/${pathOf("consumers", domain, d.consumer)}` }, d.consumer),
    d.plan ? ` is on the ${d.plan} plan.` : " has no plan."),
  ...d.buckets.map((bucket) => gauge(bucket, price(bucket))),
  ...(d.notes ?? []).map((note) => h("p", "quiet", sentence(note))));

/** @param {Bucket} b */
const price = (b) => quiet(`price ${exact(b.hits * b.cost * Number(b.exact_weight ?? b.weight))}`,
  (b.meter !== undefined || b.cost !== 1) && ` = ${b.hits} × cost ${exact(b.cost)} × weight ${b.exact_weight ?? exact(b.weight)}`,
  b.meter && ` (${b.weight_reason})`);
