/** @import { Consumer, Domain, Plan, Usage } from "./api.js" */
import { ApiError, call, listAll, pathOf } from "./api.js";
import { Status, card, empty, field, fill, form, h, keepFresh, quiet, sentence } from "./dom.js";
import { chart, gauge, sum } from "./figures.js";
import { historyCard } from "./history.js";
import { planPicker } from "./plans.js";

/**
 * @param {string} name the domain
 * @param {string} id
 * @param {AbortSignal} leaving
 */
export async function consumerPage(name, id, leaving) {
  const path = pathOf("domains", name, "consumers", id);
  const [domains, plans, record] = await Promise.all([
    /** @type {Promise<Domain[]>} */ (listAll("domains")),
    /** @type {Promise<Plan[]>} */ (listAll(pathOf("domains", name, "plans"))),
    /** @type {Promise<Consumer>} */ (call("GET", path)).catch((error) => {
      if (error instanceof ApiError && error.status === 404) return undefined;
      throw error;
    }),
  ]);
  const domain = domains.find((d) => d.name === name) ?? { name, plans: 0 };
  const [status, outcome] = [new Status(), new Status()];
  const [buckets, recent, planTag] = [h("div", "stack"), h("div", ""), h("span", "tag")];

  // Limits that count per end user have a bucket for each, so the user says which.
  const keys = new Set(plans.flatMap((plan) => plan.limits.flatMap((limit) => limit.per ?? [])));
  const entries = [...keys].filter((key) => key !== domain.consumer_key).map((key) => h("input", { name: key, autocomplete: "off" }));
  const usagePath = (/** @type {string[][]} */ ...more) =>
    `${path}/usage?${new URLSearchParams([...entries.filter((e) => e.value).map((e) => ["entry", `${e.name}=${e.value}`]), ...more])}`;

  /**
   * @param {string} what
   * @param {string[][]} choice
   */
  const reset = (what, ...choice) => confirm(`Reset ${what}? What was used is forgotten, on every replica.`) && outcome.run(async () => {
    await call("DELETE", usagePath(...choice));
    await refresh();
    return `Reset ${what}.`;
  });
  const refresh = async () => {
    /** @type {Usage} */
    const usage = await call("GET", usagePath());
    fill(planTag, usage.plan || "no plan");
    fill(buckets, usage.buckets.length === 0 && empty("No limit of a plan applies."), ...usage.buckets.map((bucket, i) => {
      const what = bucket.holder === "group" ? `${bucket.name} for the whole group` : bucket.name;
      const onclick = () => reset(what, ["name", bucket.name], ["holder", bucket.holder ?? ""]);
      return gauge(bucket, h("button", { id: `reset-${i}`, className: "small", ariaLabel: `Reset ${what}`, onclick }, "Reset"));
    }));
    const calls = sum(usage.recent.allowed) + sum(usage.recent.denied);
    fill(recent, calls ? chart(usage.recent, 60) : empty("This replica has seen no calls from it lately."));
  };
  for (const entry of entries) entry.oninput = () => status.run(refresh);
  keepFresh(leaving, status, refresh);

  const resetAll = h("button", { className: "small", onclick: () => reset("all of its own limits", ["holder", "consumer"]) }, "Reset all");
  return [
    h("div", "stack tight", quiet(h("a", { href: `#/${pathOf("consumers", name)}` }, "Consumers"), ` / ${name}`),
      h("div", "row", h("h1", "", id), planTag)),
    record?.warning && h("p", "message bad", sentence(record.warning)),
    status.element,
    h("div", "split",
      h("div", "stack",
        card("Buckets", resetAll, outcome.element, buckets,
          ...entries.map((entry) => field(`Show one ${entry.name}`, entry, `Each ${entry.name} has a bucket of its own.`))),
        card("Recent calls", "last 30 minutes, on this replica only", recent),
        historyCard(path, leaving)),
      settings(domain, plans, path, record, refresh)),
  ];
}

/**
 * @param {Domain} domain
 * @param {Plan[]} plans
 * @param {string} path
 * @param {Consumer | undefined} record
 * @param {() => Promise<void>} refresh
 */
function settings(domain, plans, path, record, refresh) {
  const plan = planPicker(domain, plans, record?.plan ?? "");
  const group = h("input", { name: "group", value: record?.group ?? "", autocomplete: "off" });
  const names = new Set([...plans.flatMap((p) => p.limits.map((limit) => limit.name)), ...Object.keys(record?.overrides ?? {})]);
  const stored = new Map(Object.entries(record?.overrides ?? {}));
  const overrides = [...names].map((name) =>
    h("input", { name, type: "number", min: "0", step: "any", placeholder: "as in the plan", value: String(stored.get(name) ?? "") }));

  const [removal, standing] = [new Status(), quiet(record ? "" : "not registered")];
  const remove = h("button", { type: "button", hidden: !record }, "Delete");
  remove.onclick = () => confirm("Delete this consumer? It goes back to the default plan.") && removal.run(async () => {
    await call("DELETE", path);
    location.hash = `#/${pathOf("consumers", domain.name)}`;
  });
  const save = async () => {
    const amounts = overrides.filter((input) => input.value).map((input) => [input.name, input.valueAsNumber]);
    await call("PUT", path, { plan: plan.select.value, group: group.value, overrides: Object.fromEntries(amounts) });
    remove.hidden = false;
    fill(standing);
    await refresh();
    return "Saved. Every replica follows within a second.";
  };
  return card("Settings", standing, form(save,
    plan.element,
    field("Group", group, "Members also draw on their group's plan."),
    h("details", { open: stored.size > 0 }, h("summary", "", "Overrides"), h("div", "stack tight", ...overrides.map((input) => field(input.name, input)))),
    h("div", "row", h("button", "primary", "Save"), remove), removal.element));
}
