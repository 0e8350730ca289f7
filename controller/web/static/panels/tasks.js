import { sentence } from "../api.js";
import { badge, button, facts, h, notice, show, table } from "../dom.js";
import { count, kw, kwh, money, percent, when } from "../format.js";
import { asks, kindOf, span, stateBadge, taskForm } from "../tasks.js";

const SOURCES = { rest: "REST", mqtt: "MQTT", openadr: "OpenADR", contact: "Contact" };
const BASELINES = { operator: "from the operator", history: "from comparable days", present: "as at the order" };
const CONTACT = {
  open: ["good", "check", "The grid operator's contact is open."],
  closed: ["warn", "alert", "The grid operator's contact is closed, so its limit is in force."],
  unreadable: ["bad", "alert", "The grid operator's contact cannot be read, so its limit is in force."],
};
const RECRUITS = {
  expected: ["quiet", "On the way"], waiting: ["quiet", "Waiting"], serving: ["info", "Serving"], settled: ["good", "Settled"],
  left_early: ["warn", "Left early"], unable: ["warn", "Car unable"], no_show: ["warn", "Did not come"], cancelled: ["quiet", "Cancelled"],
};

function prospect(task) {
  if (task.feasible == null) return "–";
  if (task.feasible) return badge("good", "check", "In full");
  return badge("warn", "alert", task.kind === "cap" ? "Load too high" : kw(task.deliverable_kw));
}

function result({ kind, settlement }) {
  if (settlement?.held_share == null) return "–";
  return kind === "cap" ? `held ${percent(settlement.held_share)}` : `${percent(settlement.response_ratio)} of goal`;
}

function statement(task) {
  const sums = task.settlement, paid = task.kind !== "cap";
  return h("div.stack", h("h3", `Settlement of ${task.id}`), task.detail && notice("warn", "alert", sentence(task.detail)),
    facts(
      ["Baseline", paid && `${kw(task.baseline_kw)}, ${BASELINES[task.baseline_from]}`],
      ["Imported", sums && kwh(sums.import_kwh)],
      ["Response", paid && sums && `${kwh(sums.response_kwh)} of ${kwh(sums.goal_kwh)}`],
      ["Beyond the cap", !paid && sums && kwh(sums.excess_kwh)],
      ["Minutes held", sums && percent(sums.held_share)],
      ["Not measured", sums?.unmeasured_s > 5 && `${Math.round(sums.unmeasured_s)} s`],
      ...(paid && sums ? [["Subsidy", money(sums.subsidy)], ["Penalty", money(sums.penalty)],
        ["Paid to drivers", money(sums.paid_to_drivers)], ["Income", money(sums.income)]] : [])));
}

const RECRUIT_COLUMNS = [
  ["Driver", (one) => one.id],
  ["State", (one) => badge(RECRUITS[one.state][0], null, RECRUITS[one.state][1])],
  ["Charger", (one) => one.charger ?? "–"],
  ["Time", (one) => `${when(one.arrival)} to ${when(one.until)}`],
  ["Energy", (one) => `${kwh(one.energy_kwh)} of ${kwh(one.agreed_kwh)}`, "number"],
  ["Per kWh", (one) => money(one.subsidy_per_kwh), "number"],
  ["Owed", (one) => money(one.payment), "number"],
];

export default {
  tab: "Grid",
  title: "Demand response",
  mount(body, app) {
    const live = h("div.stack");
    let view, chosen;
    const choose = (task) => () => {
      chosen = task.id;
      render();
    };
    const cancel = (task) => () => app.act("The task is cancelled.", "DELETE", `api/tasks/${encodeURIComponent(task.id)}`);
    const columns = [
      ["Task", kindOf],
      ["State", stateBadge],
      ["From", (task) => SOURCES[task.source]],
      ["Time", span],
      ["Asks", asks],
      ["Can deliver", prospect],
      ["Measured", result],
      ["Action", (task) => h("div.row",
        button("Details", choose(task), { "aria-label": `Details of ${task.id}` }),
        ["scheduled", "running"].includes(task.state) && task.source !== "contact"
          && button("Cancel", cancel(task), { class: "danger", "aria-label": `Cancel ${task.id}` }))],
    ];
    function render() {
      const { tasks, contact, invitation, recruits } = view;
      const shown = tasks.find((task) => task.id === chosen) ?? tasks.find((task) => task.settlement);
      show(live,
        contact && notice(...CONTACT[contact]),
        invitation && notice("info", "car", `Inviting ${count(invitation.places, "driver")} at ${money(invitation.subsidy_per_kwh)} per kWh, until ${when(invitation.expires)}.`),
        table("Tasks", columns, tasks, "No task has come yet.", (task) => task.id),
        shown && statement(shown),
        recruits.length > 0 && [h("h3", "Recruited drivers"), table("Recruited drivers", RECRUIT_COLUMNS, recruits, "", (one) => one.id)]);
    }
    body.append(h("div.stack", live, taskForm(app)));
    app.watch("api/tasks", 3000, (found) => {
      view = found;
      render();
    });
  },
};
