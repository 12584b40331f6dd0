// The page of one consumer: its buckets, its recent calls, its history and its settings.

/** @import { Bucket, Domain, Plan, Usage } from "./api.js" */
import { call, listAll, pathOf } from "./api.js";
import { linkTo } from "./directory.js";
import { Status, card, empty, field, fill, h, keepFresh, quiet, sentence } from "./dom.js";
import { chart, gauge, sum } from "./figures.js";
import { historyCard } from "./history.js";
import { RecordAt } from "./record.js";
import { settingsCard } from "./settings.js";
import { visible } from "./text.js";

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
    new RecordAt(path).read(),
  ]);
  const domain = domains.find((d) => d.name === name) ?? { name, plans: 0 };
  const status = new Status();
  const outcome = new Status();
  const buckets = h("div", "stack");
  const recent = h("div", "");
  const planTag = h("span", "");

  // Limits that count per end user have a bucket for each, so the user says which.
  const keys = new Set(plans.flatMap((plan) => plan.limits.flatMap((limit) => limit.per ?? [])));
  const entries = [...keys]
    .filter((key) => key !== domain.consumer_key && key !== domain.plan_from)
    .map((key) => h("input", { name: key, autocomplete: "off" }));
  // Where calls name the plan, only the user can say for certain which it is.
  const namedPlan = h("select", { name: domain.plan_from ?? "" },
    h("option", { value: "" }, "that of its last call"),
    ...plans.map((plan) => h("option", { value: plan.name }, plan.name)));
  const namedPlanField = h("div", { hidden: true },
    domain.plan_from && field("Show on plan", namedPlan, `Its calls name their plan in ${domain.plan_from}.`));
  const usagePath = (/** @type {string[][]} */ ...more) => {
    const chosen = [...entries, namedPlan].filter((entry) => entry.value).map((entry) => ["entry", `${entry.name}=${entry.value}`]);
    return `${path}/usage?${new URLSearchParams([...chosen, ...more])}`;
  };

  /**
   * @param {string} what
   * @param {string[][]} choice
   */
  const reset = (what, ...choice) => {
    if (!confirm(`Reset ${what}? What was used is forgotten, on every replica.`)) return;
    outcome.run(async () => {
      await call("DELETE", usagePath(...choice));
      await refresh();
      return `Reset ${what}.`;
    });
  };
  /**
   * @param {Bucket} bucket
   * @param {number} i
   */
  const gaugeWithReset = (bucket, i) => {
    const what = bucket.holder === "group" ? `${bucket.name} for the whole group` : bucket.name;
    const onclick = () => reset(what, ["name", bucket.name], ["holder", bucket.holder ?? ""]);
    const button = h("button", { id: `reset-${i}`, className: "small admin-only", ariaLabel: `Reset ${what}`, onclick }, "Reset");
    return gauge(bucket, button);
  };
  const refresh = async () => {
    /** @type {Usage} */
    const usage = await call("GET", usagePath());
    const group = record.value?.group;
    fill(planTag,
      group && quiet("in ", Object.assign(linkTo("group", domain, group), { id: "group" }), " "),
      h("span", "tag", usage.plan || "no plan", usage.plan_assumed && " (assumed)"));
    namedPlanField.hidden = !domain.plan_from || Boolean(record.value?.plan);
    // Only a note shows an unlimited limit, which has no bucket, or that the plan is a guess.
    const notes = (usage.notes ?? []).filter((note) => / is unlimited|^the plan comes from /.test(note));
    fill(buckets,
      usage.buckets.length === 0 && empty("No limit of a plan applies."),
      ...usage.buckets.map(gaugeWithReset),
      ...notes.map((note) => quiet(sentence(note))));
    const calls = sum(usage.recent.allowed) + sum(usage.recent.denied);
    fill(recent, calls ? chart(usage.recent, 60) : empty("This replica has seen no calls from it lately."));
  };
  for (const entry of [...entries, namedPlan]) entry.oninput = () => status.run(refresh);
  keepFresh(leaving, status, refresh);

  const resetAll = h("button", "small admin-only", "Reset all");
  resetAll.onclick = () => reset("all of its own limits", ["holder", "consumer"]);
  return [
    h("div", "stack tight", quiet(h("a", { href: `#/${pathOf("consumers", name)}` }, "Consumers"), ` / ${name}`),
      h("div", "row", h("h1", "id", visible(id)), planTag)),
    status.element,
    h("div", "split",
      h("div", "stack",
        card("Buckets", resetAll, outcome.element, buckets, namedPlanField,
          ...entries.map((entry) => field(`Show one ${entry.name}`, entry, `Each ${entry.name} has a bucket of its own.`))),
        card("Recent calls", "last 30 minutes, on this replica only", recent),
        historyCard(path, leaving)),
      settingsCard("consumer", domain, plans, record, {
        changed: refresh,
        beforeDeleting: () => `It goes back to the ${domain.plan_from ? "plan that its calls name" : "default plan"}.`,
      })),
  ];
}
