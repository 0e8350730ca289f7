// The page of an invited driver. The fragment is the invitation's id, and the agreement's secret stays on this phone.

import { call, repeat, stored } from "./api.js";
import { button, facts, field, h, meter, notice, show, simulatedBadge, toast } from "./dom.js";
import { follow, kwh, money, number, when } from "./format.js";

const code = location.hash.match(/^#([\w-]+)$/)?.[1] ?? "none";
const secret = stored(`secret ${code}`);
const bar = h("div.narrow"), live = h("div.stack", { "aria-live": "polite" });
const arrival = h("input", { type: "number", required: true, min: 0, value: 5 });
const floor = h("input", { type: "number", required: true, min: 10, max: 100, value: 30 });
const floorField = field("Keep my battery above, %", floor);
const form = h("form.card.stack", { hidden: true, onsubmit: accept },
  field("I can be there in, min", arrival), floorField, h("button.primary", "Accept and reserve"));
document.body.append(h("header.bar", bar), h("main.narrow.stack", live, form));

const card = (title, ...parts) => h("section.card.stack", h("h2", title), parts);
// The driver is near the site, so the phone's zone serves.
const localise = ({ currency }) => follow({ time: new Date().toISOString(), currency });
const showBar = (name, simulated) =>
  show(bar, h("div.brand", h("img", { src: "static/logo.svg", alt: "", width: 26, height: 26 }), h("h1", name)), simulated && simulatedBadge());

async function attempt(job) {
  await job().catch((error) => toast(error.message, true));
  refresh();
}

function accept(event) {
  event.preventDefault();
  const terms = { arrival_min: arrival.valueAsNumber, discharge_floor: floor.valueAsNumber / 100 };
  attempt(async () => secret.set((await call(code, "POST", "api/driver/invitation", terms)).secret));
}

async function invite() {
  const offer = await call(code, "GET", "api/driver/invitation"), discharges = offer.kind === "peak_shaving";
  localise(offer);
  showBar(offer.station, offer.simulated);
  show(live, card(discharges ? `Give the grid ${kwh(offer.energy_kwh)}, and earn` : `Charge ${kwh(offer.energy_kwh)}, and save`,
    h("p.big", money(offer.energy_kwh * offer.subsidy_per_kwh)),
    facts(
      discharges ? ["You get, per kWh", money(offer.subsidy_per_kwh)] : ["You pay, per kWh", money(offer.charging_price_per_kwh - offer.subsidy_per_kwh)],
      ["For each minute of waiting", offer.waiting_per_min > 0 && money(offer.waiting_per_min)],
      ["Be there by", when(offer.arrive_by)],
      ["Stay at most", `${number(offer.stay_min, 0)} min`]),
    h("p.muted.small", "If you stay, you get this sum even if the station needs less energy.", discharges && " Your car must be able to discharge.")));
  form.hidden = false;
  floorField.hidden = !discharges;
}

const HEADINGS = {
  expected: "Your connector is reserved", waiting: "It begins shortly", serving: "Under way", settled: "Thank you",
  left_early: "You ended early", unable: "Your car could not go on", no_show: "The reservation has lapsed", cancelled: "The agreement is cancelled",
};

async function watch() {
  const mine = await call(secret.get(), "GET", "api/driver/recruit"), active = ["expected", "waiting", "serving"].includes(mine.state);
  const act = (method, path) => () => attempt(() => call(secret.get(), method, path));
  localise(mine);
  showBar("Your agreement");
  form.hidden = true;
  show(live, card(HEADINGS[mine.state],
    h("p.big", mine.state === "expected" ? `${mine.charger ?? "–"} · ${mine.connector ?? "–"}` : active ? kwh(mine.energy_kwh) : money(mine.payment)),
    mine.state === "serving" && meter("good", mine.energy_kwh / mine.agreed_kwh),
    facts(["Please come at", mine.state === "expected" && when(mine.arrival)], ["Agreed", `${kwh(mine.agreed_kwh)} at ${money(mine.subsidy_per_kwh)}`], ["Free to leave by", active && when(mine.until)],
      ["Paid for", !active && kwh(mine.paid_kwh)], ["Waiting", !active && `${number(mine.waiting_min)} min`]),
    mine.state === "expected" && button("I have plugged in: start", act("POST", "api/driver/recruit/start"), { class: "primary" }),
    active && button("Back out", act("DELETE", "api/driver/recruit"), { class: "danger" })));
}

async function poll() {
  try {
    await (secret.get() ? watch() : invite());
  } catch (error) {
    form.hidden = true;
    showBar("An invitation");
    show(live, error.status === 401 ? card("This invitation has expired") : notice("bad", "alert", error.message, " Trying again."));
  }
}

addEventListener("hashchange", () => location.reload());
const refresh = repeat(poll, 3000);
