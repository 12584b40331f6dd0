// The drop-down lists that choose a plan and a domain.

/** @import { Domain, Plan } from "./api.js" */
import { rememberDomain } from "./choices.js";
import { field, fill, h, quiet } from "./dom.js";
import { rate } from "./figures.js";

/**
 * A choice of plan that describes the one chosen.
 * @param {Domain} domain
 * @param {Plan[]} plans
 * @param {string} chosen
 * @param {boolean} [withoutDefault]
 */
export function planPicker(domain, plans, chosen, withoutDefault) {
  const gone = chosen !== "" && !plans.some((plan) => plan.name === chosen);
  const fallback = `Default (${domain.default_plan ?? "no limits"})`;
  const select = h("select", { name: "plan" },
    !withoutDefault && h("option", { value: "" }, domain.plan_from ? `From ${domain.plan_from}, or else: ${fallback}` : fallback),
    gone && h("option", { value: chosen, selected: true }, `${chosen} (missing)`),
    ...plans.map((plan) => h("option", { value: plan.name, selected: plan.name === chosen }, plan.name)));
  const limits = quiet();
  const describe = () => {
    // If calls name the plan, the default's limits would mislead.
    const name = select.value || (domain.plan_from ? "" : domain.default_plan);
    const plan = plans.find((p) => p.name === name);
    fill(limits, ...(plan?.limits ?? []).map((limit) => h("div", "", `${limit.name}: ${rate(limit)}`)));
  };
  select.addEventListener("change", describe);
  describe();
  return { select, element: h("div", "stack tight", field("Plan", select), limits) };
}

/**
 * @param {Domain[]} domains
 * @param {string} [chosen]
 */
export function domainPicker(domains, chosen) {
  const options = domains.map(({ name }) => h("option", { value: name, selected: name === chosen }, name));
  const select = h("select", { id: "domain", name: "domain" }, ...options);
  select.addEventListener("change", () => rememberDomain(select.value));
  return select;
}
