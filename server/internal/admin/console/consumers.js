/** @import { Consumer, Domain, Page, Plan } from "./api.js" */
import { ApiError, call, listAll, pathOf } from "./api.js";
import { Status, card, empty, field, fill, form, h, quiet, table } from "./dom.js";
import { domainPicker, planPicker } from "./plans.js";

/** @param {string} [name] */
export async function consumersPage(name) {
  const domains = /** @type {Domain[]} */ (await listAll("domains")).filter((d) => d.consumer_key);
  const domain = domains.find((d) => d.name === name) ?? domains[0];
  const heading = h("h1", "", "Consumers");
  if (!domain) {
    return [heading, h("div", "card", empty("No rule uses plans yet. Add ", h("code", "", "plans"), " to a rule file and ",
      h("code", "", "plan: {by: developer}"), " to one of its descriptors."))];
  }
  const picker = domainPicker(domains, domain.name);
  picker.onchange = () => (location.hash = `#/${pathOf("consumers", picker.value)}`);
  /** @type {Plan[]} */
  const plans = await listAll(pathOf("domains", domain.name, "plans"));
  return [
    h("div", "row", heading, domains.length > 1 ? field("Domain", picker) : quiet(domain.name)),
    h("div", "split", await directory(domain), registration(domain, plans)),
  ];
}

/**
 * @param {Domain} domain
 * @param {string} id
 */
const addressOf = (domain, id) => `#/${pathOf("consumers", domain.name, id)}`;

/** @param {Domain} domain */
async function directory(domain) {
  const [status, rows] = [new Status(), h("div", "")];
  const search = h("input", { type: "search", placeholder: "Find by the start of an id", ariaLabel: "Find by the start of an id" });
  const [back, forward] = [h("button", "small", "Previous"), h("button", "small", "Next")];
  const pager = h("div", "row", back, forward);
  let latest = 0;

  /** @param {string[]} trail the after of each page up to the one to show */
  const show = (trail) => status.run(async () => {
    const turn = ++latest;
    const query = new URLSearchParams({ limit: "25", prefix: search.value, after: trail[trail.length - 1] });
    /** @type {Page<Consumer>} */
    const page = await call("GET", `${pathOf("domains", domain.name, "consumers")}?${query}`);
    if (turn !== latest) return;
    fill(rows, page.items.length ? listing(domain, page.items) : nobody(domain, search.value));
    back.disabled = trail.length === 1;
    forward.disabled = !page.next;
    pager.hidden = back.disabled && forward.disabled;
    back.onclick = () => show(trail.slice(0, -1));
    forward.onclick = () => show([...trail, page.next ?? ""]);
  });
  search.oninput = () => show([""]);
  await show([""]);
  return h("section", "card stack", search, status.element, rows, pager);
}

/**
 * @param {Domain} domain
 * @param {Consumer[]} consumers
 */
const listing = (domain, consumers) => table(["Id", "~Group", "Plan"], consumers.map(({ id = "", plan, group, warning }) => [
  h("a", { href: addressOf(domain, id) }, id),
  group ?? quiet("none"),
  h("span", warning ? "tag bad" : "tag", plan ?? "default", warning && " (missing)"),
]));

/**
 * @param {Domain} domain
 * @param {string} search
 */
const nobody = (domain, search) => search
  ? empty("No registered id starts with that. ", h("a", { href: addressOf(domain, search) }, "See its usage anyway"), ".")
  : empty(`No application is registered, so every ${domain.consumer_key} has ${domain.default_plan ? `the ${domain.default_plan} plan` : "no plan"}.`);

/**
 * @param {Domain} domain
 * @param {Plan[]} plans
 */
function registration(domain, plans) {
  const id = h("input", { name: "id", required: true, autocomplete: "off", spellcheck: false });
  const plan = planPicker(domain, plans, "");
  const register = async () => {
    const path = pathOf("domains", domain.name, "consumers", id.value);
    const taken = await call("GET", path).then(() => true, (error) => {
      if (error instanceof ApiError && error.status === 404) return false;
      throw error;
    });
    if (taken) throw new Error("that id is registered already; open it from the list to change it");
    await call("PUT", path, { plan: plan.select.value });
    location.hash = addressOf(domain, id.value);
  };
  return card("Register an application", undefined, form(register,
    field("Id", id, `The value of ${domain.consumer_key} in its calls.`), plan.element, h("button", "primary", "Register")));
}
