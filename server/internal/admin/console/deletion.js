// Says what deleting a consumer or a group will do, before the user agrees to it.

/** @import { Domain, RecordPage, Rule } from "./api.js" */
import { call, listAll, pathOf } from "./api.js";
import { plural } from "./text.js";

/** @param {Domain} domain */
export async function whatConsumerLoses(domain) {
  const forgotten = "Its plan, group, cycle day and overrides are forgotten.";
  if (!domain.consumer_key) return `${forgotten} No rule of this domain uses plans.`;
  // Each rule has a default of its own, and the domain gives only the first one's.
  /** @type {Rule[]} */
  const rules = await listAll(pathOf("domains", domain.name, "rules"));
  const defaults = [...new Set(rules.filter((rule) => rule.consumer_key).map((rule) => rule.default_plan))];
  const outcomes = defaults.map((plan) => (plan ? `the default plan, ${plan}` : "no plan, which leaves them unlimited"));
  const named = domain.plan_from ? `the plan that they name in ${domain.plan_from}, or else ` : "";
  const depending = outcomes.length > 1 ? ", depending on the rule that they meet" : "";
  return `${forgotten} This does not block it: its calls get ${named}${outcomes.join(", or ")}${depending}.`;
}

/**
 * @param {Domain} domain
 * @param {string} id
 */
export async function whatGroupLoses(domain, id) {
  const query = new URLSearchParams({ group: id, limit: "1", totals: "true" });
  /** @type {RecordPage} */
  const members = await call("GET", `${pathOf("domains", domain.name, "consumers")}?${query}`);
  const size = members.totals?.total ?? 0;
  return size ? `Its ${plural(size, "member")} will carry on without its limits.` : "It has no members.";
}
