// The editor for the overrides of a consumer or a group, which is a part of the Settings card.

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
  const names = [...new Set([...limits.map((limit) => limit.name), ...overrides.map((override) => override.limit)])];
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
 * @param {Override} override
 * @param {string[]} names
 * @param {(limit: string) => string[]} keysOf
 */
function overrideRow(override, names, keysOf) {
  const limit = h("select", {}, ...names.map((value) => h("option", { value, selected: value === override.limit }, value)));
  const amount = h("input", {
    value: override.unlimited ? "unlimited" : override.amount ?? "",
    required: true,
    autocomplete: "off",
    placeholder: "or unlimited",
    pattern: " *(unlimited|(0|[1-9][0-9]*)([.][0-9]{1,6})?) *",
    title: "A number such as 1000 or 2.50, or unlimited",
  });
  const [entry, readEntry] = textInput({ autocomplete: "off", spellcheck: false }, override.for ?? "");
  const entryField = h("div", "");
  const offerEntry = () => {
    const keys = keysOf(limit.value);
    entry.placeholder = keys.map((key) => `${key}=…`).join(" or ");
    fill(entryField, (keys.length > 0 || entry.value !== "") && field("Only for", entry));
    entryField.hidden = !entryField.hasChildNodes();
  };
  limit.onchange = offerEntry;
  offerEntry();
  const until = h("input", { type: "datetime-local", value: override.expires ? localTime(new Date(override.expires)) : "" });
  const untilAtFirst = until.value;
  const readExpiry = () => {
    // The input shows only minutes, so a time that has not been changed goes back as it came.
    if (until.value === untilAtFirst) return override.expires;
    return until.value ? new Date(until.value).toISOString() : undefined;
  };

  /** @returns {Override} */
  const read = () => {
    const text = amount.value.trim();
    const keys = keysOf(limit.value);
    const given = readEntry();
    const lacksKey = keys.length === 1 && !given.includes("=");
    return {
      limit: limit.value,
      ...(text === "unlimited" ? { unlimited: true } : { amount: text }),
      for: given && lacksKey ? `${keys[0]}=${given}` : given,
      expires: readExpiry(),
    };
  };
  const remove = h("button", { type: "button", className: "small admin-only" }, "Remove");
  const element = h("div", { className: "override stack tight", role: "group", ariaLabel: "Override" },
    h("div", "halves", field("Limit", limit), field("Amount", amount)),
    entryField,
    field("Until (your time, optional)", until),
    h("div", "", remove));
  return { element, read, remove };
}

/** @param {Date} date */
const localTime = (date) => new Date(date.getTime() - date.getTimezoneOffset() * 60000).toISOString().slice(0, 16);
