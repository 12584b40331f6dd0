/** @import { Override, Plan } from "./api.js" */
import { field, fill, h, textInput } from "./dom.js";

/**
 * A list of overrides that can be added to and changed.
 * @param {Plan[]} plans
 * @param {Override[]} overrides
 * @param {string} [ownKey] the key whose one value is the holder itself
 */
export function overridesEditor(plans, overrides, ownKey) {
  const limits = plans.flatMap((plan) => plan.limits);
  const names = [...new Set([...limits.map((limit) => limit.name), ...overrides.map((o) => o.limit)])];
  const keysOf = (/** @type {string} */ name) =>
    [...new Set(limits.flatMap((limit) => (limit.name === name && limit.per) || []))].filter((key) => key !== ownKey);
  const list = h("div", "stack tight");
  /** @type {Set<() => Override>} */
  const readers = new Set();
  const add = (/** @type {Override} */ override) => {
    const { element, read, remove } = overrideRow(override, names, keysOf);
    remove.onclick = () => {
      readers.delete(read);
      element.remove();
      another.focus();
    };
    readers.add(read);
    list.append(element);
    return element;
  };
  const another = h("button", { type: "button", className: "small admin-only", hidden: !names.length }, "Add an override");
  another.onclick = () => add({ limit: names[0] }).querySelector("select")?.focus();
  overrides.forEach(add);
  return {
    element: h("div", "stack tight", h("div", "row", h("h3", "", "Overrides"), another), list),
    read: () => [...readers].map((read) => read()),
  };
}

/**
 * @param {Override} o
 * @param {string[]} names
 * @param {(limit: string) => string[]} keysOf
 */
function overrideRow(o, names, keysOf) {
  const limit = h("select", {}, ...names.map((value) => h("option", { value, selected: value === o.limit }, value)));
  const amount = h("input", {
    value: o.unlimited ? "unlimited" : o.amount ?? "", required: true, autocomplete: "off", placeholder: "or unlimited",
    pattern: " *(unlimited|(0|[1-9][0-9]*)([.][0-9]{1,6})?) *", title: "A number such as 1000 or 2.50, or unlimited",
  });
  const [entry, readEntry] = textInput({ autocomplete: "off", spellcheck: false }, o.for ?? "");
  const entryField = h("div", "");
  const offerEntry = () => {
    const keys = keysOf(limit.value);
    entry.placeholder = keys.map((key) => `${key}=…`).join(" or ");
    fill(entryField, (keys.length > 0 || entry.value !== "") && field("Only for", entry));
    entryField.hidden = !entryField.hasChildNodes();
  };
  limit.onchange = offerEntry;
  offerEntry();
  const until = h("input", { type: "datetime-local", value: o.expires ? localTime(new Date(o.expires)) : "" });
  const untilAtFirst = until.value;

  /** @returns {Override} */
  const read = () => {
    const [text, keys, given] = [amount.value.trim(), keysOf(limit.value), readEntry()];
    const lacksKey = keys.length === 1 && !given.includes("=");
    return {
      limit: limit.value,
      ...(text === "unlimited" ? { unlimited: true } : { amount: text }),
      for: given && lacksKey ? `${keys[0]}=${given}` : given,
      expires: until.value === untilAtFirst ? o.expires : until.value ? new Date(until.value).toISOString() : undefined,
    };
  };
  const remove = h("button", { type: "button", className: "small admin-only" }, "Remove");
  const element = h("div", { className: "override stack tight", role: "group", ariaLabel: "Override" },
    h("div", "halves", field("Limit", limit), field("Amount", amount)), entryField, field("Until (your time, optional)", until), h("div", "", remove));
  return { element, read, remove };
}

/** @param {Date} date */
const localTime = (date) => new Date(date.getTime() - date.getTimezoneOffset() * 60000).toISOString().slice(0, 16);
