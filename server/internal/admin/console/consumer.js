// The page of one consumer: its buckets, its recent calls, its history and its settings.

/** @import { ConsumerUsage, Domain, Plan, Usage } from "./api.js" */
import { call, listAll, pathOf } from "./api.js";
import { BucketList } from "./buckets.js";
import { whatConsumerLoses } from "./deletion.js";
import { linkTo } from "./directory.js";
import { Status, card, empty, field, h, keepFresh, quiet } from "./dom.js";
import { unescaped } from "./entries.js";
import { chart, sum } from "./figures.js";
import { historyCard } from "./history.js";
import { RecordAt } from "./record.js";
import { redraw } from "./redraw.js";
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
  const usagePath = (/** @type {Record<string, string>} */ choice = {}) => {
    const given = [...entries, namedPlan].map((entry) => [entry.name, unescaped(entry.value)]).filter(([, value]) => value);
    const query = [...given.map(([key, value]) => ["entry", `${key}=${value}`]), ...Object.entries(choice)];
    return `${path}/usage?${new URLSearchParams(query)}`;
  };

  const buckets = new BucketList(async (choice) => {
    /** @type {Usage} */
    const usage = await call("DELETE", usagePath(choice));
    await status.run(refresh);
    return usage;
  });
  // Answers may come out of order, and only that to the latest request is shown.
  let latestRequest = 0;
  const refresh = async () => {
    const request = ++latestRequest;
    /** @type {ConsumerUsage} */
    const usage = await call("GET", usagePath()).catch((error) => buckets.fail(error));
    if (request !== latestRequest) return;
    const group = record.value?.group;
    redraw(planTag,
      group && quiet("in ", linkTo("group", domain, group), " "),
      h("span", "tag", usage.plan || "no plan", usage.plan_assumed && " (assumed)"));
    namedPlanField.hidden = !domain.plan_from || Boolean(record.value?.plan);
    // Only a note shows an unlimited limit, which has no bucket, or that the plan is a guess.
    const notes = (usage.notes ?? []).filter((note) => / is unlimited|^the plan comes from /.test(note));
    buckets.show(usage, notes);
    const calls = sum(usage.recent.allowed) + sum(usage.recent.denied);
    redraw(recent, calls ? chart(usage.recent, 60) : empty("This replica has seen no calls from it lately."));
  };
  const startAfresh = () => {
    buckets.release();
    return status.run(refresh);
  };
  for (const entry of [...entries, namedPlan]) entry.oninput = startAfresh;
  keepFresh(leaving, status, refresh);

  const resetAll = h("button", "small admin-only", "Reset all");
  resetAll.onclick = () => buckets.reset("all of its own limits", { holder: "own" });
  return [
    h("div", "stack tight", quiet(h("a", { href: `#/${pathOf("consumers", name)}` }, "Consumers"), ` / ${name}`),
      h("div", "row", h("h1", "id", visible(id)), planTag)),
    status.element,
    h("div", "split",
      h("div", "stack",
        card("Buckets", resetAll, buckets.element, buckets.outcome.element, namedPlanField,
          ...entries.map((entry) => field(`Show one ${entry.name}`, entry, `Each ${entry.name} has a bucket of its own.`))),
        card("Recent calls", "last 30 minutes, on this replica only", recent),
        historyCard(path, leaving)),
      settingsCard("consumer", domain, plans, record, { changed: startAfresh, beforeDeleting: () => whatConsumerLoses(domain) })),
  ];
}
