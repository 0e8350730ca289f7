import { badge, button, h, show, table } from "../dom.js";
import { kw, kwh } from "../format.js";
import { asks, kindOf, span, stateBadge, taskForm } from "../tasks.js";

function share({ station, report, ...part }) {
  const refused = report?.state === "refused", short = report?.feasible === false;
  return h("div", `${station}: ${asks(part)} `,
    !report && badge("warn", "clock", "No answer"),
    (refused || short) && badge("warn", "alert", refused ? report.detail : "Beyond its means"));
}

export default {
  tab: "Tasks",
  title: "Demand response",
  mount(body, app) {
    const list = h("div");
    const cancel = (task) => () => app.act("The task is cancelled.", "DELETE", `api/tasks/${encodeURIComponent(task.id)}`);
    const columns = [
      ["Task", kindOf],
      ["State", stateBadge],
      ["Time", span],
      ["Asks", asks],
      ["Stations", (task) => task.stations.map(share)],
      ["Can deliver", (task) => kw(task.deliverable_kw), "number"],
      ["Response", (task) => kwh(task.response_kwh), "number"],
      ["Action", (task) => ["scheduled", "running"].includes(task.state)
        && button("Cancel", cancel(task), { class: "danger", "aria-label": `Cancel ${task.id}` })],
    ];
    body.append(h("div.stack", list, taskForm(app)));
    app.watch("api/tasks", 3000, (tasks) => show(list, table("Tasks", columns, tasks, "No task has come yet.", (task) => task.id)));
  },
};
