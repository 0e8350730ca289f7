// The driver's page: ask, accept, follow and cancel one reservation.

import { ApiError, call, repeat, sentence, stored } from "./static/api.js";
import { badge, button, facts, h, meter, notice, show, toast } from "./static/dom.js";

const API = "api/routing";
const STATES = {
  offered: ["info", "Offer"],
  pending: ["info", "Confirming"],
  held: ["good", "Booked"],
  reserved: ["good", "Connector reserved"],
  charging: ["good", "Charging"],
  done: ["quiet", "Finished"],
  expired: ["warn", "Offer lapsed"],
  cancelled: ["quiet", "Cancelled"],
  no_show: ["warn", "Not taken up"],
  failed: ["bad", "Not possible"],
};
const [code, current] = [stored("token"), stored("reservation")];
// An operator who is signed in to the dashboard needs no code, and no link has to carry their token.
const dashboard = stored("token", new URL(".", location).pathname);
const token = () => code.get() ?? dashboard.get();
const [login, ask, result] = ["login", "ask", "result"].map((id) => document.getElementById(id));
let stations = null;
let busy = false;

function time(iso, timeZoneName) {
  const date = new Date(iso);
  const weekday = date.toDateString() === new Date().toDateString() ? undefined : "short";
  return date.toLocaleString([], { weekday, hour: "2-digit", minute: "2-digit", timeZoneName });
}

/** One thing at a time, so that a double tap books nothing twice. */
const guarded = (job) => async (event) => {
  event?.preventDefault();
  if (busy) return;
  busy = true;
  await job().catch((error) => toast(error.message, true));
  busy = false;
  refresh();
};

/** A 409 is an answer here, not an error. */
async function post(path, body) {
  const headers = { Authorization: `Bearer ${token()}`, "Content-Type": "application/json" };
  const options = { method: "POST", headers, body: JSON.stringify(body), signal: AbortSignal.timeout(30000) };
  const response = await fetch(`${API}/${path}`, options).catch(() => {
    throw new ApiError(0, "There is no connection.");
  });
  const answer = await response.json().catch(() => ({ detail: `error ${response.status}` }));
  if (response.ok || response.status === 409) return answer;
  const { detail } = answer;
  throw new ApiError(response.status, Array.isArray(detail) ? detail.map((one) => `${one.loc.at(-1)}: ${one.msg}`).join("; ") : sentence(detail));
}

function position() {
  const near = stations.find((one) => one.id === ask.origin.value);
  return near ?? new Promise((resolve, reject) => navigator.geolocation.getCurrentPosition(
    ({ coords }) => resolve(coords),
    () => reject(new Error("Your position is not available. Choose a station that you are near.")),
    { timeout: 10000, maximumAge: 60000 },
  ));
}

async function request(maxWaitMin) {
  const { latitude, longitude } = await position();
  const number = (name) => (ask[name].value === "" ? undefined : Number(ask[name].value));
  const answer = await post("offers", {
    latitude,
    longitude,
    soc: number("soc") / 100,
    target_soc: number("target_soc") / 100,
    capacity_kwh: number("capacity_kwh"),
    max_dc_kw: number("max_dc_kw"),
    max_ac_kw: number("max_ac_kw"),
    arrive_at: ask.arrive_at.value ? new Date(ask.arrive_at.value).toISOString() : undefined,
    tag: ask.tag.value.trim() || undefined,
    max_wait_min: maxWaitMin,
  });
  if (answer.id) return current.set(answer.id);
  const waitMin = answer.alternative?.wait_min;
  show(result, notice("warn", "alert", answer.message),
    waitMin && waitMin < 715 && button("Wait for that one", guarded(() => request(waitMin + 5))));
}

function card(status, isAlternative = false) {
  const { id, state } = status;
  const money = (amount) => `${amount.toFixed(2)} ${status.currency}`;
  const begun = state === "charging" || state === "done";
  const booked = state === "held" || state === "reserved";
  const cancel = () => call(token(), "DELETE", `${API}/reservations/${id}`);
  const leave = () => (current.set(null), show(result));
  const accept = async () => {
    const answer = await post(`reservations/${id}/accept`);
    if (!isAlternative || ["held", "reserved"].includes(answer.state)) current.set(id);
  };
  const start = () => post(`reservations/${id}/start`).then(() => toast("The charger was asked to start."));
  const actions = {
    offered: [button("Book it", guarded(accept), { class: "primary" }), !isAlternative && button("Decline", guarded(() => cancel().then(leave)))],
    pending: [],
    charging: [button("Stop charging", guarded(cancel), { class: "danger" })],
  };
  actions.held = actions.reserved = [button("I am plugged in: start", guarded(start)), button("Cancel", guarded(cancel), { class: "danger" })];
  return h("section.card.stack", { "data-key": id },
    h("div.row.spread", h("p.big", status.station), badge(STATES[state][0], null, isAlternative ? "Alternative" : STATES[state][1])),
    status.operator && h("p.muted", `Run by ${status.operator}`),
    status.reason && notice("warn", "alert", sentence(status.reason)),
    status.surcharged && notice("warn", "clock", `Others are waiting, so each further kWh costs ${money(status.surcharge_per_kwh)} more.`),
    begun && meter("good", status.delivered_kwh / status.energy_kwh),
    facts(
      ["Connector", (booked || begun) && status.connector],
      ["Start", time(status.start, "short")],
      ["At the latest", !begun && time(status.latest_start)],
      ["Finish", time(status.finish)],
      ["Energy", `${begun ? `${status.delivered_kwh.toFixed(1)} of ` : ""}${status.energy_kwh.toFixed(1)} kWh`],
      [begun ? "Cost" : "Price", money(begun ? status.paid : status.price)],
    ),
    state === "offered" && status.surcharge_per_kwh > 0 &&
      h("p.small.muted", `${money(status.price_per_kwh)} a kWh, and ${money(status.surcharge_per_kwh)} more for the slow last part while others wait.`),
    actions[state] ?? button("New request", guarded(async () => leave())));
}

async function update() {
  if (token() && !stations?.length) {
    stations = await call(token(), "GET", `${API}/stations`);
    const here = h("option", { value: "" }, "My position");
    ask.origin.replaceChildren(here, ...stations.map((one) => h("option", { value: one.id }, `Near ${one.id}`)));
  }
  const id = token() && current.get();
  if (!id) return;
  const status = await call(token(), "GET", `${API}/reservations/${id}`);
  const other = status.alternative && (await call(token(), "GET", `${API}/reservations/${status.alternative}`));
  if (id === current.get()) show(result, card(status), other && card(other, true));
}

const linked = new URLSearchParams(location.hash.slice(1)).get("token");
if (linked) {
  code.set(linked);
  history.replaceState(null, "", location.pathname);
}
const refresh = repeat(async () => {
  await update().catch((error) => {
    if (error.status === 401) (code.get() ? code : dashboard).set(null);
    if (error.status === 401 || error.status === 404) (current.set(null), show(result));
    toast(error.status === 401 ? "That access code is not valid." : error.message, true);
  });
  login.hidden = Boolean(token());
  ask.hidden = !token() || !stations || Boolean(current.get());
}, 4000);
login.onsubmit = guarded(async () => code.set(login.token.value.trim()));
ask.soc.oninput = () => (ask.target_soc.min = Number(ask.soc.value) + 1);
ask.soc.oninput();
ask.onsubmit = guarded(() => request());
