import { badge, facts, h, meter, show, table } from "../dom.js";
import { kw, number } from "../format.js";

const MOST_CARDS = 12;

function state(one) {
  if (!one.present) return badge("bad", "cross", "Silent");
  return one.acknowledged ? badge("good", "check", "Agreed") : badge("warn", "clock", "No band yet");
}

const card = (one) => h("article.card.stack", { "data-key": one.id },
  h("div.row.spread", h("h3", one.id, h("span.muted.small", ` · bus ${one.bus}`)), state(one)),
  facts(["Agreed import", kw(one.import_kw)], ["Price per kWh", number(one.price_per_kwh, 3)]),
  h("div", meter("info", one.import_kw / (one.import_kw < 0 ? -one.max_export_kw : one.max_import_kw)), h("p.muted.small", { style: { "margin-top": "4px" } }, `may import ${kw(one.max_import_kw)}, export ${kw(one.max_export_kw)}`)),
  one.url && h("a.button.primary", { href: one.url }, `Open ${one.id}`));

const COLUMNS = [
  ["Station", (one) => (one.url ? h("a", { href: one.url }, one.id) : one.id)],
  ["Bus", (one) => one.bus, "number"],
  ["State", state],
  ["Agreed import", (one) => kw(one.import_kw), "number"],
  ["May import", (one) => kw(one.max_import_kw), "number"],
  ["May export", (one) => kw(one.max_export_kw), "number"],
  ["Price per kWh", (one) => number(one.price_per_kwh, 3), "number"],
];

export default {
  tab: "Overview",
  mount: (body) => ({ stations }) =>
    show(body, h("h2", "Stations"), stations.length > MOST_CARDS ? h("div.card", table("Stations", COLUMNS, stations)) : h("div.stations", stations.map(card))),
};
