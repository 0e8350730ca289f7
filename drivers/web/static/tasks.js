// Demand-response tasks, as the station's and the coordinator's dashboards show and order them.

import { badge, field, h } from "./dom.js";
import { kw, now, when } from "./format.js";

const KINDS = { peak_shaving: "Peak shaving", valley_filling: "Valley filling", cap: "Cap", setpoint: "Set-point" };
const STATES = {
  scheduled: ["quiet", "clock", "Scheduled"], running: ["info", "bolt", "Running"], done: ["good", "check", "Done"],
  cancelled: ["quiet", "cross", "Cancelled"], refused: ["bad", "alert", "Refused"],
};

export const kindOf = (task) => KINDS[task.kind];
export const stateBadge = (task) => badge(...STATES[task.state]);
export const span = (task) => (task.end ? `${when(task.start)} to ${when(task.end)}` : `from ${when(task.start)}`);
export const asks = (task) =>
  [["", task.goal_kw], ["import ", task.import_limit_kw], ["export ", task.export_limit_kw]]
    .filter(([, value]) => value != null).map(([name, value]) => name + kw(value)).join(", ");

export function taskForm(app) {
  const number = (value, min, step = 1) => h("input", { type: "number", required: true, value, min, step });
  const kind = h("select", ["peak_shaving", "valley_filling", "cap"].map((value) => h("option", { value }, KINDS[value])));
  const power = number(null, 0, "any"), wait = number(0, 0), length = number(60, 1);
  const onsubmit = (event) => {
    event.preventDefault();
    const after = (minutes) => new Date(now() + 60000 * minutes).toISOString();
    app.act("The task is taken.", "POST", "api/tasks", {
      id: `manual-${Date.now().toString(36)}`,
      kind: kind.value,
      start: after(wait.valueAsNumber),
      end: after(wait.valueAsNumber + length.valueAsNumber),
      [kind.value === "cap" ? "import_limit_kw" : "goal_kw"]: power.valueAsNumber,
    });
  };
  return h("div.stack", h("h3", "New task"),
    h("form.row", { onsubmit }, field("Kind", kind), field("Power, kW", power), field("Starts in, min", wait), field("Lasts, min", length),
      h("button.primary", "Add task")));
}
