// The Settings card, which changes or deletes a consumer or a group.

/** @import { Domain, Plan } from "./api.js" */
/** @import { RecordAt } from "./record.js" */
import { ApiError, pathOf, session } from "./api.js";
import { Status, card, field, fill, form, h, quiet, sentence, textInput } from "./dom.js";
import { overridesEditor } from "./overrides.js";
import { planPicker } from "./plans.js";

/**
 * The form that changes a consumer or a group.
 * @param {"consumer" | "group"} kind
 * @param {Domain} domain
 * @param {Plan[]} plans
 * @param {RecordAt} record
 * @param {{changed: () => Promise<void>, beforeDeleting: () => string}} page
 */
export function settingsCard(kind, domain, plans, record, page) {
  const registration = quiet();
  const warning = h("p", "message bad");
  const body = h("div", "");
  const outcome = new Status();
  const remove = h("button", { type: "button" }, "Delete");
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
  remove.onclick = () => {
    if (!confirm(`Delete this ${kind}? ${page.beforeDeleting()}`)) return;
    outcome.run(async () => {
      await unlessStale(record.remove());
      location.hash = `#/${pathOf(`${kind}s`, domain.name)}`;
    });
  };
  reload.onclick = () => outcome.run(async () => {
    await record.read();
    reload.hidden = true;
    build();
    await page.changed();
  });

  const build = () => {
    const plan = planPicker(domain, plans, record.value?.plan ?? "", kind === "group");
    const [group, readGroup] = textInput({ name: "group", autocomplete: "off" }, record.value?.group ?? "");
    const storedDay = record.value?.cycle_day ?? "";
    const cycleDay = h("input", { name: "cycle_day", type: "number", min: "1", max: "31", placeholder: "none", value: storedDay });
    const whenEmpty = kind === "consumer" ? "on its group's day, or on the 1st" : "on the 1st";
    // An earlier release refuses any cycle_day, so none is sent unless there is one to set or to clear.
    const readCycleDay = () => (cycleDay.value || record.value?.cycle_day ? Number(cycleDay.value) : undefined);
    const overrides = overridesEditor(plans, record.overrides, kind === "consumer" ? domain.consumer_key : undefined);
    const save = async () => {
      const fields = { plan: plan.select.value, group: readGroup(), cycle_day: readCycleDay() };
      await unlessStale(record.write(fields, overrides.read()));
      showRecordState();
      await page.changed();
      return "Saved. Every replica follows within a second.";
    };
    fill(body, form(save,
      h("fieldset", { className: "stack", disabled: session.readOnly },
        plan.element,
        kind === "consumer" && field("Group", group, "Members also draw on their group's plan."),
        field("Cycle day", cycleDay, `Calendar months begin on this day. With none, they begin ${whenEmpty}.`),
        overrides.element),
      h("div", "row admin-only", h("button", "primary", "Save"), remove)));
    showRecordState();
  };
  build();
  return card("Settings", registration, warning, body, reload, outcome.element);
}
