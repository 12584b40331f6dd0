/** @import { Domain, RecordPage } from "./api.js" */
import { creationCard, directory, domainPage, linkTo, planTag } from "./directory.js";
import { empty, h, quiet, table } from "./dom.js";

/** @param {string} [name] */
export const consumersPage = (name) => domainPage("consumers", "Consumers", name, async (domain, plans) => h("div", "split",
  await directory("consumer", domain, plans, { listing: (page) => listing(domain, page), nobody: (prefix) => nobody(domain, prefix) }),
  creationCard("consumer", domain, plans, {
    title: "Register an application", hint: `The value of ${domain.consumer_key} in its calls.`, action: "Register",
  })));

/**
 * @param {Domain} domain
 * @param {RecordPage} page
 */
const listing = (domain, page) => table(["Id", "~Group", "Plan"], page.items.map((record) => [
  linkTo("consumer", domain, record.id),
  record.group
    ? h("span", "", linkTo("group", domain, record.group), /(^|; )the group /.test(record.warning ?? "") && quiet(" (missing)"))
    : quiet("none"),
  planTag(record),
]));

/**
 * @param {Domain} domain
 * @param {string} prefix
 */
const nobody = (domain, prefix) => prefix
  ? empty("No registered id starts with that. ", linkTo("consumer", domain, prefix, "See its usage anyway"), ".")
  : empty(`No application is registered, so every ${domain.consumer_key} has ${domain.default_plan ? `the ${domain.default_plan} plan` : "no plan"}.`);
