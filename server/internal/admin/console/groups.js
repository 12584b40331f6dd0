// The Groups page, and the page of one group: its shared buckets, its members and its settings.

/** @import { Domain, Plan, Usage } from "./api.js" */
import { call, listAll, pathOf } from "./api.js";
import { BucketList } from "./buckets.js";
import { whatGroupLoses } from "./deletion.js";
import { creationCard, directory, domainPage, linkTo, planTag } from "./directory.js";
import { Status, card, empty, h, keepFresh, quiet, table } from "./dom.js";
import { exact } from "./figures.js";
import { historyCard } from "./history.js";
import { RecordAt } from "./record.js";
import { redraw } from "./redraw.js";
import { settingsCard } from "./settings.js";
import { visible } from "./text.js";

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
  const path = pathOf("domains", name, "groups", id);
  const [domains, plans, record] = await Promise.all([
    /** @type {Promise<Domain[]>} */ (listAll("domains")),
    /** @type {Promise<Plan[]>} */ (listAll(pathOf("domains", name, "plans"))),
    new RecordAt(path).read(),
  ]);
  const domain = domains.find((d) => d.name === name) ?? { name, plans: 0 };
  const status = new Status();
  const tag = h("span", "tag");
  const buckets = new BucketList(async (choice) => {
    /** @type {Usage} */
    const usage = await call("DELETE", `${path}/usage?${new URLSearchParams(choice)}`);
    await status.run(refresh);
    return usage;
  });
  const refresh = async () => {
    redraw(tag, record.value?.plan ?? "no plan");
    if (!record.value) {
      redraw(buckets.element, empty("There is no such group, so it has no limits."));
      return;
    }
    /** @type {Usage} */
    const usage = await call("GET", `${path}/usage`).catch((error) => buckets.fail(error));
    buckets.show(usage, usage.notes ?? []);
  };
  const startAfresh = () => {
    buckets.release();
    return status.run(refresh);
  };
  keepFresh(leaving, status, refresh);

  return [
    h("div", "stack tight", quiet(h("a", { href: `#/${pathOf("groups", name)}` }, "Groups"), ` / ${name}`),
      h("div", "row", h("h1", "id", visible(id)), tag)),
    status.element,
    h("div", "split",
      h("div", "stack",
        card("Buckets", undefined, buckets.element, buckets.outcome.element),
        historyCard(path),
        await directory("consumer", domain, plans, {
          group: id,
          listing: (page) => table(["Id", "Own plan"], page.items.map((consumer) =>
            [linkTo("consumer", domain, consumer.id), planTag(consumer)])),
          nobody: (prefix) => empty(prefix
            ? "No member's id starts with that."
            : "Name this group in a consumer's settings to make it a member."),
        })),
      settingsCard("group", domain, plans, record, { changed: startAfresh, beforeDeleting: () => whatGroupLoses(domain, id) })),
  ];
}
