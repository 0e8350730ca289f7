import { badge, h, show, simulatedBadge, table } from "../dom.js";
import { amps, dateTime, kwh, number } from "../format.js";

const NAMES = { meter: "Grid meter", pv: "PV inverter", battery: "Battery" };
const named = (text, one) => h("span", text, " ", one.simulated && simulatedBadge());
const health = (well, yes, no) => (well ? badge("good", "check", yes) : badge("bad", "cross", no));

const DEVICES = [
  ["Device", (one) => named(NAMES[one.name] ?? one.name.replace("circuit:", "Meter of "), one)],
  ["State", (one) => health(one.healthy, "Answering", "Failing")],
  ["Last reading", (one) => (one.age_s == null ? "never" : `${number(one.age_s, 0)} s ago`)],
  ["Problem", (one) => one.problem ?? "–", "prose"],
];
const CHARGERS = [
  ["Charger", (one) => named(one.id, one)],
  ["State", (one) => health(one.online, "Online", "Offline")],
  ["OCPP", (one) => one.version ?? "–"],
  ["Make", (one) => `${one.vendor} ${one.model}`.trim() || "–"],
  ["Firmware", (one) => one.firmware || "–"],
  ["Fail-safe", (one) => amps(one.failsafe_a), "number"],
  ["Deviations worked around", (one) => Object.entries(one.deviations).map((entry) => entry.join(": ")).join("\n") || "–", "prose"],
];
const REFUSED = [["Calls itself", (one) => one.id || "(no id)"], ["Last try", (one) => dateTime(one.time)], ["Why", (one) => one.reason, "prose"]];
const ORPHANS = [
  ["Time", (one) => dateTime(one.time)],
  ["Charger", (one) => one.charger],
  ["Transaction", (one) => one.transaction],
  ["Register", (one) => kwh(one.register_kwh), "number"],
];

const card = (title, ...rest) => h("section.card.stack", h("h2", title), table(title, ...rest));

export default {
  tab: "Devices",
  mount(body, app) {
    const [refused, devices, chargers, orphans] = [0, 1, 2, 3].map(() => body.appendChild(h("div")));
    app.watch("api/chargers", 3000, (found) => {
      refused.hidden = !found.refused.length;
      show(refused, card("Refused chargers", REFUSED, found.refused));
      show(chargers, card("Chargers", CHARGERS, found.chargers, "The site file lists no chargers."));
    });
    app.watch("api/orphan-stops", 60000, (stops) => {
      show(orphans, card("Stops that fit no session", ORPHANS, stops, "None in the last month."));
    });
    return (status) => show(devices, card("Meters, PV and battery", DEVICES, status.devices, "The site file lists none, so the site is taken to have no other load."));
  },
};
