// What the pages about consumers and groups share: the choice of a domain, the filtered list, and the form for a new record.

/** @import { Domain, Plan, RecordPage, Stored, Totals } from "./api.js" */
/** @import { Child } from "./dom.js" */
import { ApiError, call, listAll, pathOf } from "./api.js";
import { chooseDomain, remembered } from "./choices.js";
import { Status, card, empty, field, fill, form, h, quiet } from "./dom.js";
import { unescaped } from "./entries.js";
import { domainPicker, planPicker } from "./plans.js";
import { RecordAt } from "./record.js";
import { plural, trimmed, visible } from "./text.js";

const TYPING_PAUSE_MS = 200;

/**
 * A page about one of the domains that use plans.
 * @param {string} section
 * @param {string} title
 * @param {string | undefined} name
 * @param {(domain: Domain, plans: Plan[]) => Promise<Child>} content
 */
export async function domainPage(section, title, name, content) {
  const domains = /** @type {Domain[]} */ (await listAll("domains")).filter((d) => d.consumer_key);
  const domain = chooseDomain(domains, name);
  const heading = h("h1", "", title);
  if (!domain) {
    return [heading, h("div", "card", empty("No rule uses plans yet. Add ", h("code", "", "plans"), " to a rule file and ",
      h("code", "", "plan: {by: developer}"), " to one of its descriptors."))];
  }
  const picker = domainPicker(domains, domain.name);
  picker.onchange = () => {
    location.hash = `#/${pathOf(section, picker.value)}`;
  };
  /** @type {Plan[]} */
  const plans = await listAll(pathOf("domains", domain.name, "plans"));
  const header = h("div", "row", heading, domains.length > 1 ? field("Domain", picker) : quiet(domain.name));
  return [header, await content(domain, plans)];
}

/**
 * @param {"consumer" | "group"} kind
 * @param {Domain} domain
 * @param {string} id
 * @param {string} [text]
 */
export const linkTo = (kind, domain, id, text) =>
  h("a", { className: "id", href: `#/${pathOf(`${kind}s`, domain.name, id)}` }, text ?? visible(id));

/** @param {Stored} record */
export const planTag = ({ plan, plan_from, warning, overrides, special_overrides }) => {
  // The API says that a plan is missing only in the words of its warning.
  const isMissing = /^the (plan|rules) /.test(warning ?? "");
  const count = Object.keys(overrides ?? {}).length + (special_overrides?.length ?? 0);
  return h("span", "",
    count > 0 && quiet(plural(count, "override"), " "),
    h("span", isMissing ? "tag bad" : "tag", plan ?? (plan_from ? `from ${plan_from}` : "default"), isMissing && " (missing)"));
};

/**
 * Consumers or groups, a page at a time, with filters and totals.
 * @param {"consumer" | "group"} kind
 * @param {Domain} domain
 * @param {Plan[]} plans
 * @param {object} view
 * @param {string} [view.group] only the members of this one
 * @param {(page: RecordPage) => Child} view.listing
 * @param {(prefix: string) => Child} view.nobody is for an empty list that no plan or group was chosen for
 */
export async function directory(kind, domain, plans, view) {
  const status = new Status();
  const rows = h("div", "");
  const totals = quiet();
  const search = h("input", { type: "search", placeholder: "The start of an id" });
  const plan = h("select", {},
    h("option", { value: "" }, "any"),
    ...plans.map(({ name }) => h("option", { value: name }, name)));
  const group = h("input", { placeholder: "any", autocomplete: "off", spellcheck: false });
  for (const [name, control] of Object.entries({ search, plan, group })) {
    remembered(pathOf(`${kind}s`, domain.name, view.group ?? "", name), control);
  }
  const back = h("button", "small", "Previous");
  const forward = h("button", "small", "Next");
  const pager = h("div", "row", back, forward);
  // Answers may come out of order, so requests are numbered, and only the latest of each kind is shown.
  let latestListing = 0;
  let latestCount = 0;
  let typingTimer = 0;

  /**
   * @param {Record<string, string>} query
   * @returns {Promise<RecordPage>}
   */
  const ask = (query) => {
    const parameters = new URLSearchParams({
      prefix: unescaped(search.value),
      plan: plan.value,
      ...(kind === "consumer" && { group: view.group ?? unescaped(group.value) }),
      ...query,
    });
    return call("GET", `${pathOf("domains", domain.name, `${kind}s`)}?${parameters}`);
  };

  /** @param {RecordPage} page */
  const contentOf = (page) => {
    if (page.items.length) return view.listing(page);
    if (plan.value || trimmed(group.value)) return empty(`No ${kind} matches.`);
    return view.nobody(unescaped(search.value));
  };

  /** @param {string[]} trail the cursor of each page up to the one to show, since the API only pages forwards */
  const show = (trail) => status.run(async () => {
    const request = ++latestListing;
    const page = await ask({ limit: "25", after: trail[trail.length - 1], totals: String(kind === "group") });
    if (request !== latestListing) return;
    fill(rows, contentOf(page));
    back.disabled = trail.length === 1;
    forward.disabled = !page.next;
    pager.hidden = back.disabled && forward.disabled;
    back.onclick = () => show(trail.slice(0, -1));
    forward.onclick = () => show([...trail, page.next ?? ""]);
    if (page.totals) fill(totals, describeTotals(kind, page.totals));
  });
  // Counting reads every record, so consumers are listed without waiting for it.
  const start = () => {
    const request = ++latestCount;
    fill(totals, "Counting…");
    if (kind === "consumer") {
      ask({ limit: "1", totals: "true" })
        .then((page) => page.totals && describeTotals(kind, page.totals), () => "Not counted")
        .then((text) => {
          if (request === latestCount) fill(totals, text);
        });
    }
    return show([""]);
  };
  const startAfterTyping = () => {
    clearTimeout(typingTimer);
    typingTimer = setTimeout(start, TYPING_PAUSE_MS);
  };
  search.oninput = startAfterTyping;
  group.oninput = startAfterTyping;
  plan.onchange = start;
  await start();
  return h("section", "card stack",
    view.group !== undefined && h("h2", "", "Members"),
    h("div", "filters",
      field("Find", search),
      field("On plan", plan),
      kind === "consumer" && view.group === undefined && field("In group", group)),
    totals, status.element, rows, pager);
}

/**
 * @param {string} kind
 * @param {Totals} totals
 */
const describeTotals = (kind, { total, by_plan, plan_from }) => {
  const unnamed = plan_from ? `the plan that ${plan_from} names` : "no plan";
  const counts = Object.entries(by_plan).map(([plan, n]) => `${n.toLocaleString("en")} on ${plan || unnamed}`);
  return plural(total, kind) + (total ? ": " : "") + counts.join(", ");
};

/**
 * The form that makes a consumer or a group.
 * @param {"consumer" | "group"} kind
 * @param {Domain} domain
 * @param {Plan[]} plans
 * @param {{title: string, hint: string, action: string}} words
 */
export function creationCard(kind, domain, plans, { title, hint, action }) {
  const id = h("input", { name: "id", required: true, autocomplete: "off", spellcheck: false });
  const plan = planPicker(domain, plans, "", kind === "group");
  const create = async () => {
    const newId = trimmed(id.value);
    // A record that has not been read is written only if it does not exist.
    const record = new RecordAt(pathOf("domains", domain.name, `${kind}s`, newId));
    await record.write({ plan: plan.select.value }, []).catch((error) => {
      const exists = error instanceof ApiError && error.status === 412;
      throw exists ? new Error("that id is registered already; open it from the list to change it") : error;
    });
    location.hash = linkTo(kind, domain, newId).hash;
  };
  return h("div", "admin-only",
    card(title, undefined, form(create, field("Id", id, hint), plan.element, h("button", "primary", action))));
}
