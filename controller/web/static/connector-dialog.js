// Everything about one connector, and all that the operator can do to it.

import { keyOf, pathOf, power, progress, stateBadge, why } from "./connector.js";
import { button, facts, h, icon, notice, show, simulatedBadge } from "./dom.js";
import { money, percent, when } from "./format.js";
import { wishesForm } from "./wishes.js";

/** The two commands that are also on a connector's card. */
export function toggles(app, { session }) {
  if (!session) return null;
  const change = (done, wishes) => () => app.act(done, "PATCH", `api/sessions/${session.id}`, wishes);
  const { charge_now: hurried, paused } = session;
  return [
    button("Charge now", change(hurried ? "It follows the plan again." : "It charges now, whatever the price.", { charge_now: !hurried }),
      { "aria-pressed": String(hurried) }, hurried && icon("check")),
    button(paused ? "Resume" : "Pause", change(paused ? "Resumed." : "Paused.", { paused: !paused }), { "data-key": "pause" }),
  ];
}

export const plugInButton = (app, { charger, connector }) =>
  button("Plug in here", () => app.act("A simulated car has plugged in.", "POST", "api/simulator/cars", { charger, connector }), icon("plug"));

function commands(app, view) {
  const { session } = view, path = pathOf(view);
  const ask = (question, ...action) => () => confirm(question) && app.act(...action);
  return [
    toggles(app, view),
    session
      ? button("Stop", ask("End this session? The driver may have to plug in again.", "Stopped.", "POST", `api/sessions/${session.id}/stop`), { class: "danger" })
      : button("Start", () => app.act("The charger will start.", "POST", `api/connectors/${path}/start`)),
    button("Unlock", ask("Release the cable? This ends a running session.", "Unlocked.", "POST", `api/connectors/${path}/unlock`)),
    view.simulated && (view.state === "available"
      ? plugInButton(app, view)
      : button("Unplug", () => app.act("Unplugged.", "DELETE", `api/simulator/cars/${path}`))),
  ];
}

function details(view) {
  const { session } = view;
  return session && [
    session.promise?.shortfall && notice("warn", "alert", h("b", "It will fall short. "), session.promise.shortfall),
    facts(
      ["Started", when(session.started)],
      ["Cost so far", session.cost != null && money(session.cost)],
      ["Expected cost", session.promise?.cost != null && money(session.promise.cost)],
      ["Lends its battery", session.discharge_floor != null && `down to ${percent(session.discharge_floor)}`]),
  ];
}

function driverPage(app, { session }, url) {
  const release = () => app.act("A phone can claim it for ten minutes.", "DELETE", `api/sessions/${session.id}/claim`);
  return [
    h("span.small.muted", url && h("a", { href: url, target: "_blank" }, "Driver page"), session?.claimed && " · held by a driver's phone"),
    session && button(session.claimed ? "Shut that phone out" : "Let a phone claim it", release, { "data-key": "claim" }),
  ];
}

export function connectorDialog(app) {
  const live = h("div.stack"), form = h("div"), footer = h("div.row.spread");
  const dialog = h("dialog.card", { "aria-labelledby": "connector-name" }, h("div.stack", live, form, h("hr"), footer));
  document.body.append(dialog);
  let key, name, url, formSession;

  function update(status) {
    const view = dialog.open && status.connectors.find((one) => keyOf(one) === key);
    if (!view) return;
    const { session } = view;
    show(live,
      h("div.row", h("h2", { id: "connector-name" }, name), stateBadge(view), view.simulated && simulatedBadge(),
        button("", () => dialog.close(), { class: "plain", "aria-label": "Close", style: { "margin-left": "auto" } }, icon("cross"))),
      power(view), progress(view), why(view), details(view),
      h("div.row", { "data-key": "commands" }, commands(app, view)));
    show(footer, driverPage(app, view, url));
    if (formSession !== session?.id) {
      formSession = session?.id;
      const save = (wishes) => app.act("Saved.", "PATCH", `api/sessions/${session.id}`, wishes);
      form.replaceChildren(session ? wishesForm(session, save) : "");
    }
  }

  async function open(view, title) {
    [key, name, url, formSession] = [keyOf(view), title, null, null];
    dialog.showModal();
    update(app.status());
    dialog.querySelector("button").focus();
    const codes = await app.call("GET", `api/codes?charger=${encodeURIComponent(view.charger)}`);
    url = codes.find((one) => keyOf(one) === key)?.url ?? url;
    update(app.status());
  }

  return { open, update };
}
