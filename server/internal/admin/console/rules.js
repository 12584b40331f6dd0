// The Rules page: which version of the rules each replica has, and the rules, plans and meters in force.

/** @import { Coverage, Domain, Meter, Page, Plan, Replica, Rule, RuleLimit } from "./api.js" */
import { call, listAll, pathOf } from "./api.js";
import { chooseDomain, remembered } from "./choices.js";
import { Status, card, details, empty, field, fill, h, keepFresh, quiet, sentence } from "./dom.js";
import { exact, rate } from "./figures.js";
import { domainPicker } from "./plans.js";
import { redraw } from "./redraw.js";
import { plural, trimmed, visible } from "./text.js";
import { ago } from "./times.js";

const WEIGHTS_SHOWN = 20;

/**
 * @param {string | undefined} chosen the domain
 * @param {AbortSignal} leaving
 */
export async function rulesPage(chosen, leaving) {
  const status = new Status();
  const replicas = h("div", "");
  const rules = h("div", "stack");
  /** @type {string | undefined} */
  let shown;
  const refresh = async () => {
    /** @type {Coverage & {items: Replica[]}} */
    const fleet = await call("GET", "replicas");
    redraw(replicas, replicasCard(fleet.items, fleet.alone));
    const version = fleet.items.find((replica) => replica.reached)?.rules_version;
    if (version && version !== shown) {
      fill(rules, ...(await domainCards(chosen, version)));
      shown = version;
    }
  };
  // The page comes with its picker of domains in place, so that the focus can stay there when the domain changes.
  await status.run(refresh);
  keepFresh(leaving, status, refresh);
  return [h("h1", "", "Rules"), status.element, replicas, rules];
}

/**
 * @param {Replica[]} replicas
 * @param {string} [alone]
 */
function replicasCard(replicas, alone) {
  const versionOf = (/** @type {Replica} */ r) => (r.silent ? "not reported" : r.rules_version ?? "no rules yet");
  const groups = [...new Set(replicas.map(versionOf))].map((version) => replicas.filter((r) => versionOf(r) === version));
  // The commonest version comes first, and the silent replicas last.
  groups.sort((a, b) => Number(!!a[0].silent) - Number(!!b[0].silent) || b.length - a.length);
  const versions = groups.filter(([first]) => !first.silent).length;
  const summary = versions > 1 ? h("span", "tag bad", `${versions} versions in force`) : plural(replicas.length, "replica");
  return card("Replicas", summary,
    alone && h("p", "quiet", `Only this replica is shown. ${sentence(alone)}`),
    h("div", "list", ...groups.map((group) =>
      h("div", "pair",
        h("h3", "", h("code", "", versionOf(group[0])), " ", quiet(plural(group.length, "replica"))),
        h("div", "stack tight", ...group.map(describeReplica))))));
}

/** @param {Replica} r */
const describeReplica = (r) => h("div", "",
  visible(r.name ?? ""), " ", r.reached && h("span", "tag", "this one"), " ",
  details(
    r.id,
    r.silent && "an earlier release, or its reports are failing",
    r.rules_loaded_at && `loaded ${ago(r.rules_loaded_at)}`),
  r.rules_error && h("div", "message bad", "It refused the latest rules.", h("pre", "", r.rules_error)));

/**
 * @param {string | undefined} chosen
 * @param {string} version
 */
async function domainCards(chosen, version) {
  /** @type {Domain[]} */
  const domains = await listAll("domains");
  const domain = chooseDomain(domains, chosen)?.name;
  if (domain === undefined) return [card("In force", undefined, empty("The rules have no domain, so every call is allowed."))];
  const picker = domainPicker(domains, domain);
  picker.onchange = () => {
    location.hash = `#/${pathOf("rules", picker.value)}`;
  };
  const path = pathOf("domains", domain);
  /** @type {[Plan[], Meter[]]} */
  const [plans, meters] = await Promise.all([listAll(`${path}/plans`), listAll(`${path}/meters`)]);
  const { search, element } = await ruleList(path);
  return [
    card("In force", `version ${version}`, h("div", "filters", field("Domain", picker), field("Find a rule", search)), element),
    plans.length > 0 && card("Plans", undefined, h("div", "list", ...plans.map((plan) =>
      pair(plan.name, ...plan.limits.map(describeLimit), !plan.limits.length && "unlimited")))),
    meters.length > 0 && card("Meters", undefined, h("div", "list", ...meters.map(describeMeter))),
  ];
}

/** @param {string} path */
async function ruleList(path) {
  const search = remembered(`rules of ${path}`, h("input", { id: "find-rule", type: "search", spellcheck: false }));
  const status = new Status();
  const list = h("div", "list");
  const more = h("button", "", "Show more");
  const none = empty("No rule has that in its name.");
  let next = "";
  // Answers may come out of order, and only that to the latest request is shown.
  let latestRequest = 0;
  const load = async (/** @type {string} */ after) => {
    const request = ++latestRequest;
    /** @type {Page<Rule>} */
    const page = await call("GET", `${path}/rules?${new URLSearchParams({ search: trimmed(search.value), after })}`);
    if (request !== latestRequest) return;
    fill(list, ...(after ? list.children : []), ...page.items.map(describeRule));
    next = page.next ?? "";
    more.hidden = !next;
    none.hidden = list.hasChildNodes();
  };
  search.oninput = () => status.run(() => load(""));
  more.onclick = () => status.run(() => load(next));
  await load("");
  return { search, element: h("div", "stack", list, none, status.element, more) };
}

/**
 * @param {string} name
 * @param {import("./dom.js").Child[]} children
 */
const pair = (name, ...children) => h("div", "pair", h("code", "", visible(name)), h("div", "", ...children));

/** @param {Rule} rule */
function describeRule(rule) {
  return pair(rule.name,
    ...rule.limits.map(describeLimit),
    rule.consumer_key &&
      h("div", "", `The plan of each ${rule.consumer_key} `, quiet(`by default ${rule.default_plan ?? "none"}`)),
    !rule.limits.length && !rule.consumer_key && h("div", "", rule.unlimited ? "Unlimited" : "No limit"),
    details(
      rule.cost !== 1 && `each hit costs ${exact(rule.cost)}`,
      rule.shadow_mode && "shadow mode: it never denies",
      rule.quota_mode && "quota mode"));
}

/** @param {RuleLimit} limit */
const describeLimit = (limit) => h("div", "",
  limit.name && `${limit.name}: `, rate(limit), " ",
  details(
    limit.algorithm.replaceAll("_", " "),
    limit.burst !== limit.limit && `burst ${exact(limit.burst)}`,
    limit.per && `for each ${limit.per.join(" and ")}`,
    limit.action !== "deny" && `over it: ${limit.action}`,
    ...(limit.terms ?? [])));

/** @param {Meter} meter */
const describeMeter = ({ name, weights, ...meter }) => pair(name,
  meter.learn_by &&
    h("div", "", "Learned ", quiet(meter.learn_by.length ? `for each ${meter.learn_by.join(" and ")}` : "for all calls")),
  ...weights.slice(0, WEIGHTS_SHOWN).map(({ match, weight }) =>
    h("div", "", weight, " ", quiet(`for ${match.join(" and ") || "every call"}`))),
  weights.length > WEIGHTS_SHOWN && h("div", "quiet", `and ${weights.length - WEIGHTS_SHOWN} more`),
  h("div", "", meter.default, " ", quiet("by default")));
