// The driver's page. The fragment is the connector's code, and the claim's secret stays on this phone.

import { call, repeat, stored } from "./api.js";
import { power, progress, stateBadge, why } from "./connector.js";
import { button, facts, h, notice, show, simulatedBadge, toast } from "./dom.js";
import { follow, kwh, money, percent, when } from "./format.js";
import { wishesForm } from "./wishes.js";

const code = location.hash.match(/^#([\w-]+)$/)?.[1] ?? "none";
const secret = stored(`secret ${code}`);
const bar = h("div.narrow"), message = h("div.stack", { "aria-live": "polite" }), live = h("div.stack");
const formCard = h("section.card.stack", { hidden: true });
document.body.append(h("header.bar", bar), h("main.narrow.stack", message, formCard, live));
let form = null, last = null;

const card = (title, ...parts) => h("section.card.stack", h("h2", title), parts);

function showBar(place) {
  follow(place);
  const name = place.connector > 1 ? `${place.charger} · ${place.connector}` : place.charger;
  show(bar, h("div.brand", h("img", { src: "static/logo.svg", alt: "", width: 26, height: 26 }), h("h1", name), h("span.muted", place.site)),
    place.simulated && simulatedBadge());
}

async function claim() {
  try {
    secret.set((await call(code, "POST", "api/driver/claim")).secret);
  } catch (error) {
    toast(error.message, true);
  }
  refresh();
}

const WELCOMES = {
  open: () => card("Is this your car?",
    h("p", "Say how much you need and by when, and see what to expect. Only this phone will be able to."),
    button("Yes, set up my charge", claim, { class: "primary" })),
  no_session: () => card("Plug in first", h("p", "Plug in and start charging. This page goes on by itself.")),
  closed: () => card("This charge cannot be claimed",
    h("p", "A charge can be claimed by one phone, in its first ten minutes. It goes on all the same."),
    h("p.muted", "If it is yours, ask the site's operator, or plug in again.")),
};

async function welcome() {
  const place = await call(code, "GET", "api/driver/connector");
  showBar(place);
  const ended = last && card("Your charge has ended", facts(["About", kwh(last.energy_kwh)], ["Cost", last.session.cost != null && money(last.session.cost)]));
  show(message, ended, (!ended || place.claim === "open") && WELCOMES[place.claim]());
}

function promiseCard({ session, energy_kwh: delivered, state }) {
  const { promise, stated_kwh: stated } = session;
  if (stated == null) return null;
  if (delivered >= stated) return notice("good", "check", `You have the ${kwh(stated)} that you asked for.`);
  if (!promise) {
    const planned = ["charging", "waiting", "discharging"].includes(state);
    return notice("quiet", "clock", planned ? "Your charge is being planned." : "Nothing can be promised just now.");
  }
  return card("What to expect",
    h("p.big", `${kwh(promise.energy_kwh)} by ${when(promise.done_at ?? promise.departure)}`),
    promise.shortfall && notice("warn", "alert", h("b", `Less than your ${kwh(stated)}. `), promise.shortfall),
    facts(
      ["Energy cost, about", promise.cost != null && money(promise.cost)],
      ["You leave", session.departure && when(session.departure)],
      ["Battery lent down to", session.discharge_floor != null && percent(session.discharge_floor)]),
    h("p.muted.small", "This is the present plan. It changes if the site gets busier, and then so does this page."));
}

function edit(session) {
  const save = async (wishes) => {
    try {
      await call(secret.get(), "PATCH", "api/driver/session", wishes);
      closeForm();
      refresh();
    } catch (error) {
      toast(error.message, true);
    }
  };
  form = wishesForm(session, save, { asked: true, submit: "Plan my charge" });
  formCard.replaceChildren(h("h2", { tabindex: -1, style: { outline: "none" } }, "How much, and by when?"), form);
  formCard.hidden = false;
  formCard.firstChild.focus();
}

function closeForm() {
  form = null;
  formCard.hidden = true;
}

async function watch() {
  const place = await call(secret.get(), "GET", "api/driver/session");
  const { view } = place, { session } = view;
  showBar(place);
  if (last?.session.id !== session.id && session.stated_kwh == null) edit(session);
  last = view;
  form?.follow(session);
  show(message, !form && promiseCard(view));
  show(live,
    h("section.card.stack", h("div.row.spread", h("h2", "Right now"), stateBadge(view)), power(view), progress(view), why(view)),
    !form && button("Change energy or time", (event) => {
      event.currentTarget.hidden = true;
      edit(session);
    }));
}

async function poll() {
  try {
    await (secret.get() ? watch() : welcome());
  } catch (error) {
    if (error.status !== 401) return show(message, notice("bad", "alert", error.message, " Charging goes on. Trying again."));
    if (!secret.get()) return show(message, card("This code is not valid", h("p", "Scan the code on the charger again.")));
    secret.set(null);
    closeForm();
    show(live);
    refresh();
  }
}

addEventListener("hashchange", () => location.reload());
const refresh = repeat(poll, 2000);
