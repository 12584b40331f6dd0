// The Try a request page, which explains how a call would be decided, and charges nothing.

/** @import { Bucket, Domain, Explained } from "./api.js" */
import { call, listAll, pathOf } from "./api.js";
import { card, empty, field, fill, form, h, quiet, sentence } from "./dom.js";
import { exact, gauge } from "./figures.js";
import { domainPicker } from "./plans.js";

export async function tryPage() {
  /** @type {Domain[]} */
  const domains = await listAll("domains");
  const domain = domainPicker(domains);
  const placeholder = `${domains[0]?.consumer_key ?? "key"}=value`;
  const descriptors = h("textarea", { name: "descriptors", rows: 4, required: true, spellcheck: false, placeholder });
  const hits = h("input", { name: "hits", type: "number", min: "0", value: "1", required: true });
  const result = h("div", { className: "stack", ariaLive: "polite" },
    h("div", "card", empty("The decision and its reasons will appear here.")));

  const explain = async () => {
    const lines = descriptors.value.split("\n").filter((line) => line.trim());
    /** @type {{allowed: boolean, descriptors: Explained[]}} */
    const answer = await call("POST", "explain", {
      domain: domain.value,
      descriptors: lines.map((line) => ({ entries: parseEntries(line), hits_addend: hits.value })),
    });
    fill(result, verdict(answer.allowed, answer.descriptors), ...answer.descriptors.map((d) => reasons(domain.value, d)));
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
const parseEntries = (line) => line.trim().split(/(?<!\\),/).map((entry) => {
  const split = entry.indexOf("=");
  if (split < 1) throw new Error(`"${entry}" is not key=value`);
  return { key: entry.slice(0, split).trim(), value: entry.slice(split + 1).replaceAll("\\,", ",") };
});

/**
 * @param {boolean} allowed
 * @param {Explained[]} descriptors
 */
function verdict(allowed, descriptors) {
  const buckets = descriptors.flatMap((d) => d.buckets);
  const over = buckets.filter((bucket) => bucket.exceeded).map((bucket) => `“${bucket.name}”`).join(" and ");
  let why = buckets.length ? "Every limit has room for it." : "No limit applies to it.";
  if (over) why = allowed ? `It exceeds ${over}, but that does not deny it.` : `It exceeds ${over}.`;
  return h("p", allowed ? "message" : "message bad", h("b", "", allowed ? "Allowed. " : "Denied. "), why);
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
