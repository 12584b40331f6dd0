// The Consumers page, which lists a domain's registered consumers and registers new ones.

/** @import { Domain, RecordPage, Stored } from "./api.js" */
import { creationCard, directory, domainPage, linkTo, planTag } from "./directory.js";
import { empty, h, quiet, table } from "./dom.js";

/** @param {string} [name] */
export const consumersPage = (name) => domainPage("consumers", "Consumers", name, async (domain, plans) => {
  const list = await directory("consumer", domain, plans, {
    listing: (page) => listing(domain, page),
    nobody: (prefix) => nobody(domain, prefix),
  });
  const creation = creationCard("consumer", domain, plans, {
    title: "Register an application",
    hint: `The value of ${domain.consumer_key} in its calls.`,
    action: "Register",
  });
  return h("div", "split", list, creation);
});

/**
 * @param {Domain} domain
 * @param {RecordPage} page
 */
const listing = (domain, page) => table(["Id", "~Group", "Plan"], page.items.map((record) => [
  linkTo("consumer", domain, record.id),
  groupCell(domain, record),
  planTag(record),
]));

/**
 * @param {Domain} domain
 * @param {Stored} record
 */
function groupCell(domain, record) {
  if (!record.group) return quiet("none");
  // The API says that a group is missing only in the words of its warning.
  const isMissing = /(^|; )the group /.test(record.warning ?? "");
  return h("span", "", linkTo("group", domain, record.group), isMissing && quiet(" (missing)"));
}

/**
 * @param {Domain} domain
 * @param {string} prefix
 */
function nobody(domain, prefix) {
  if (prefix) {
    return empty("No registered id starts with that. ", linkTo("consumer", domain, prefix, "See its usage anyway"), ".");
  }
  const fallback = domain.default_plan ? `the ${domain.default_plan} plan` : "no plan";
  const plan = domain.plan_from ? `the plan that ${domain.plan_from} names, or else ${fallback}` : fallback;
  return empty(`No application is registered, so every ${domain.consumer_key} has ${plan}.`);
}
