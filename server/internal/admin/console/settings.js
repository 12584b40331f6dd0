// The Settings card, which changes or deletes a consumer or a group.

/** @import { Domain, Override, Plan, Stored } from "./api.js" */
/** @import { RecordAt } from "./record.js" */
import { ApiError, call, pathOf, session } from "./api.js";
import { Outcome, card, field, fill, formWith, h, quiet, sentence, textInput } from "./dom.js";
import { overridesEditor } from "./overrides.js";
import { planPicker } from "./plans.js";

/**
 * The form that changes a consumer or a group.
 * @param {"consumer" | "group"} kind
 * @param {Domain} domain
 * @param {Plan[]} plans
 * @param {RecordAt} record
 * @param {{changed: () => Promise<void>, beforeDeleting: () => Promise<string>}} page
 */
export function settingsCard(kind, domain, plans, record, page) {
  const registration = quiet();
  const warning = h("p", "message bad");
  const body = h("div", "");
  const outcome = new Outcome();
  const remove = h("button", { type: "button" }, "Delete");
  const saveButton = h("button", { className: "primary" }, "Save");
  const reload = h("button", { type: "button", hidden: true }, "Load the latest");
  const showRecordState = () => {
    fill(registration, record.value ? "" : "not registered");
    fill(warning, record.value?.warning && sentence(record.value.warning));
    remove.hidden = !record.value;
  };
  /**
   * Offers to load the record again if a write fails because someone else has changed it.
   * @param {Promise<void>} write
   */
  const unlessStale = (write) => write.catch((error) => {
    if (error instanceof ApiError && error.status === 412) reload.hidden = false;
    throw error;
  });
  remove.onclick = () => outcome.run(async () => {
    const consequences = await page.beforeDeleting();
    if (!confirm(`Delete this ${kind}? ${consequences}`)) return;
    await unlessStale(record.remove());
    location.hash = `#/${pathOf(`${kind}s`, domain.name)}`;
  });
  reload.onclick = () => outcome.run(async () => {
    await record.read();
    reload.hidden = true;
    build();
    saveButton.focus();
    await page.changed();
  });

  const build = () => {
    const plan = planPicker(domain, plans, record.value?.plan ?? "", kind === "group");
    const [group, readGroup] = textInput({ name: "group", autocomplete: "off" }, record.value?.group ?? "");
    const storedDay = record.value?.cycle_day ?? "";
    const cycleDay = h("input", { name: "cycle_day", type: "number", min: "1", max: "31", placeholder: "none", value: storedDay });
    const whenEmpty = h("span", "", "on the 1st");
    if (record.value?.group) {
      describeInheritedDay(domain, record.value.group).then((words) => fill(whenEmpty, words));
    }
    // An earlier release refuses any cycle_day, so none is sent unless there is one to set or to clear.
    const readCycleDay = () => (cycleDay.value || record.value?.cycle_day ? Number(cycleDay.value) : undefined);
    const overrides = overridesEditor(plans, record.overrides, kind === "consumer" ? domain.consumer_key : undefined);
    const save = async () => {
      const fields = { plan: plan.select.value, group: readGroup(), cycle_day: readCycleDay() };
      const sent = overrides.read();
      await unlessStale(record.write(fields, sent));
      // The form is made again from what was stored, which may be less than what was sent.
      const hadFocus = body.contains(document.activeElement);
      build();
      if (hadFocus) saveButton.focus();
      await page.changed();
      const warnings = [...(record.value?.change_warnings ?? []), ...describeDropped(sent, record.overrides)];
      if (warnings.length) return { warning: `Saved, with a warning. ${warnings.map(sentence).join(" ")}` };
      return "Saved. Every replica follows within a second.";
    };
    fill(body, formWith(outcome, save,
      h("fieldset", { className: "stack", disabled: session.readOnly },
        plan.element,
        kind === "consumer" && field("Group", group, "Members also draw on their group's plan."),
        field("Cycle day", cycleDay, h("span", "", "Calendar months begin on this day. With none, they begin ", whenEmpty, ".")),
        overrides.element),
      h("div", "row admin-only", saveButton, remove)));
    showRecordState();
  };
  build();
  return card("Settings", registration, warning, body, reload);
}

/**
 * @param {Domain} domain
 * @param {string} id the group's
 */
async function describeInheritedDay(domain, id) {
  try {
    /** @type {Stored} */
    const group = await call("GET", pathOf("domains", domain.name, "groups", id));
    return group.cycle_day ? `on day ${group.cycle_day}, which is its group's` : "on the 1st, since its group has no day";
  } catch {
    return "on its group's day, or on the 1st";
  }
}

/**
 * Names the overrides that the server did not keep, since they had ended while the form was open.
 * @param {Override[]} sent
 * @param {Override[]} stored
 */
function describeDropped(sent, stored) {
  const wasKept = (/** @type {Override} */ override) =>
    stored.some((kept) => kept.expires && kept.limit === override.limit && (kept.for ?? "") === override.for);
  return sent
    .filter((override) => override.expires && !wasKept(override))
    .map((override) => `the override of "${override.limit}" had expired, and is gone`);
}
