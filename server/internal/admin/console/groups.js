// The Groups page, and the page of one group: its shared buckets, its members and its settings.

/** @import { Bucket, Domain, Plan, RecordPage, Usage } from "./api.js" */
import { call, listAll, pathOf } from "./api.js";
import { creationCard, directory, domainPage, linkTo, planTag } from "./directory.js";
import { Status, card, empty, fill, h, keepFresh, quiet, sentence, table } from "./dom.js";
import { exact, gauge } from "./figures.js";
import { historyCard } from "./history.js";
import { RecordAt } from "./record.js";
import { settingsCard } from "./settings.js";
import { plural, visible } from "./text.js";

/** @param {string} [name] */
export const groupsPage = (name) => domainPage("groups", "Groups", name, async (domain, plans) => {
  const list = await directory("group", domain, plans, {
    listing: (page) => table(["Id", "Members", "Plan"], page.items.map((group) =>
      [linkTo("group", domain, group.id), exact(page.totals?.members?.[group.id] ?? 0), planTag(group)])),
    nobody: (prefix) => empty(prefix
      ? "No group's id starts with that."
      : "There are no groups. A group gives its members a plan to share, on top of their own."),
  });
  const creation = creationCard("group", domain, plans, {
    title: "Create a group",
    hint: "Then name it in each member's settings.",
    action: "Create",
  });
  return h("div", "split", list, creation);
});

/**
 * @param {string} name the domain
 * @param {string} id
 * @param {AbortSignal} leaving
 */
export async function groupPage(name, id, leaving) {
  const oneMember = new URLSearchParams({ group: id, limit: "1" });
  const [domains, plans, record, sample] = await Promise.all([
    /** @type {Promise<Domain[]>} */ (listAll("domains")),
    /** @type {Promise<Plan[]>} */ (listAll(pathOf("domains", name, "plans"))),
    new RecordAt(pathOf("domains", name, "groups", id)).read(),
    /** @type {Promise<RecordPage>} */ (call("GET", `${pathOf("domains", name, "consumers")}?${oneMember}`)),
  ]);
  const domain = domains.find((d) => d.name === name) ?? { name, plans: 0 };
  const status = new Status();
  const outcome = new Status();
  const buckets = h("div", "stack");
  const tag = h("span", "tag");

  // The API reaches a group's buckets through any of its members.
  const member = sample.items[0]?.id;
  const readShared = async () => {
    if (member === undefined) return { shared: [], notes: [] };
    /** @type {Usage} */
    const usage = await call("GET", usagePath());
    const shared = usage.buckets.filter((bucket) => bucket.holder === "group");
    if (shared.some((bucket) => bucket.holder_id !== id)) throw new Error("its members have changed; reload the page");
    const limits = plans.find((plan) => plan.name === record.value?.plan)?.limits ?? [];
    return {
      shared: shared.filter((bucket) => !limits.find((limit) => limit.name === bucket.name)?.per),
      notes: limits
        .filter((limit) => limit.per)
        .map((limit) => `${limit.name} counts each ${limit.per?.join(" and ")} apart, so see a member's page`),
    };
  };
  const usagePath = () => pathOf("domains", name, "consumers", member, "usage");
  const reset = (/** @type {string} */ limit) => {
    if (!confirm(`Reset ${limit} for the whole group? What was used is forgotten, on every replica.`)) return;
    outcome.run(async () => {
      await readShared(); // which fails if that member has moved to another group
      await call("DELETE", `${usagePath()}?${new URLSearchParams({ name: limit, holder: "group" })}`);
      await refresh();
      return `Reset ${limit}.`;
    });
  };
  /**
   * @param {Bucket} bucket
   * @param {number} i
   */
  const gaugeWithReset = (bucket, i) => gauge(bucket, h("button", {
    id: `reset-${i}`,
    className: "small admin-only",
    ariaLabel: `Reset ${bucket.name}`,
    onclick: () => reset(bucket.name),
  }, "Reset"));
  const refresh = async () => {
    const { shared, notes } = await readShared();
    fill(tag, record.value?.plan ?? "no plan");
    const whyNone = member === undefined ? "They appear once the group has a member." : "No shared limit applies.";
    fill(buckets,
      shared.length === 0 && empty(whyNone),
      ...shared.map(gaugeWithReset),
      ...notes.map((note) => quiet(sentence(note))));
  };
  keepFresh(leaving, status, refresh);

  const size = sample.totals?.total ?? 0;
  return [
    h("div", "stack tight", quiet(h("a", { href: `#/${pathOf("groups", name)}` }, "Groups"), ` / ${name}`),
      h("div", "row", h("h1", "id", visible(id)), tag)),
    status.element,
    h("div", "split",
      h("div", "stack",
        card("Buckets", undefined, outcome.element, buckets),
        historyCard(pathOf("domains", name, "groups", id)),
        await directory("consumer", domain, plans, {
          group: id,
          listing: (page) => table(["Id", "Own plan"], page.items.map((consumer) =>
            [linkTo("consumer", domain, consumer.id), planTag(consumer)])),
          nobody: (prefix) => empty(prefix
            ? "No member's id starts with that."
            : "Name this group in a consumer's settings to make it a member."),
        })),
      settingsCard("group", domain, plans, record, {
        changed: refresh,
        beforeDeleting: () => (size ? `Its ${plural(size, "member")} will carry on without it.` : "It has no members."),
      })),
  ];
}
