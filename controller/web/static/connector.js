// How a connector is shown, to the operator and to its driver alike.

import { badge, h, meter } from "./dom.js";
import { amps, kw, kwh, number, percent, when } from "./format.js";

/** [tone, icon, word] */
export const STATES = {
  charging: ["good", "bolt", "Charging"],
  discharging: ["info", "battery", "Discharging"],
  waiting: ["warn", "clock", "Waiting"],
  paused: ["warn", "pause", "Paused"],
  finished: ["info", "check", "Finished"],
  plugged_in: ["info", "plug", "Plugged in"],
  reserved: ["info", "clock", "Reserved"],
  available: ["quiet", "circle", "Available"],
  unavailable: ["quiet", "cross", "Unavailable"],
  offline: ["bad", "cross", "Offline"],
  faulted: ["bad", "alert", "Fault"],
};

export const stateBadge = (view) => badge(...STATES[view.state]);
export const keyOf = (place) => `${place.connector} ${place.charger}`;
export const pathOf = (place) => `${encodeURIComponent(place.charger)}/${place.connector}`;

/** A name for each of some connectors, with its number only where a charger has several. */
export function namer(places) {
  const several = new Set(places.filter((one) => one.connector > 1).map((one) => one.charger));
  return (place) => (several.has(place.charger) ? `${place.charger} · ${place.connector}` : place.charger);
}

/** Its power, marked where that is assumed and not measured. */
export const drawn = (view) => (view.power_estimated ? `≈ ${kw(view.power_kw)}` : kw(view.power_kw));

/** What it draws, against what it is allowed and what the charger could give. */
export function power(view) {
  const { limit_kw: limit, rated_kw: rated } = view;
  const allowed = limit == null ? `up to ${kw(rated)}` : `limit ${number(limit)} of ${kw(rated)} · ${amps(view.limit_a)}`;
  const note = view.power_estimated && h("span.muted.small", { title: "The charger has not measured this. It is what its limit allows." }, " assumed");
  return h("div.row.spread", h("span", h("span.big", drawn(view)), note), h("span.muted.small", allowed));
}

export const why = (view) =>
  view.label ? h(view.held_back ? "p.why.held" : "p.why", h("b", view.label, ". "), view.why) : h("p.muted.small", view.why);

/** The hatched part of the bar is what the plan still expects to deliver. */
export function progress({ session, energy_kwh: delivered }) {
  if (!session) return null;
  const { promise, stated_kwh: stated, soc } = session;
  const wanted = stated ?? promise?.wanted_kwh;
  const amount = wanted ? `${number(delivered)} of ${stated ? "" : "about "}${kwh(wanted)}` : kwh(delivered);
  return h("div",
    meter("good", wanted && delivered / wanted, wanted && promise?.energy_kwh / wanted),
    h("div.row.spread.small", { style: { "margin-top": "4px", gap: "0 8px" } },
      h("span", amount, soc != null && h("span.muted", ` · battery ${percent(soc)}`)),
      h("span.muted", finish(session, delivered))));
}

function finish({ promise, departure, stated_kwh: stated }, delivered) {
  const ready = promise?.done_at && !(stated && delivered >= stated) && `ready ${stated ? "by" : "about"} ${when(promise.done_at)}`;
  const short = promise?.shortfall && `only ${kwh(promise.energy_kwh)}`;
  return [short || ready, departure && `leaves ${when(departure)}`].filter(Boolean).join(", ");
}
