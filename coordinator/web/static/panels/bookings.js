import { h, show, table } from "../dom.js";
import { kwh, number, when } from "../format.js";

const MOST_ROWS = 50;

const columns = (currency) => [
  ["Ended", (one) => when(one.ended)],
  ["Energy", (one) => kwh(one.energy_kwh), "number"],
  ["Price", (one) => `${number(one.paid, 2)} ${currency}`, "number"],
  ["Handed over", (one) => (one.host ? `to ${one.host}` : one.home ? `from ${one.home}` : "no")],
];

export default {
  tab: "Bookings",
  title: "Bookings",
  mount(body, app) {
    if (!app.status().routing) return body.append(h("p.empty", "Add ", h("code", "[routing]"), " to the feeder file to take bookings."));
    const list = h("div");
    body.append(
      h("div.row.spread",
        h("p.muted", "A driver asks where to charge, and gets a station, a time and a price."),
        h("a.button.primary", { href: "book" }, "Book a charge")),
      h("h3", "Latest charges"), list);
    app.watch("api/routing/ledger", 5000, ({ currency, entries }) =>
      show(list, table("Latest charges", columns(currency), entries.slice(0, MOST_ROWS), "No booked charge has ended yet.", (one) => one.reservation)));
  },
};
