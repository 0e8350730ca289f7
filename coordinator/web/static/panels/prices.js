import { chart, timeAxis } from "../chart.js";
import { h } from "../dom.js";
import { kw, number } from "../format.js";

const COLOURS = ["cars", "battery", "pv", "load"], DASHES = ["8 3", "2 3", "10 3 2 3", "4 4", "14 4"];

export default {
  tab: "Overview",
  title: "Prices and schedules",
  span: 8,
  mount(body) {
    const prices = chart("Local prices"), imports = chart("Agreed imports"), none = h("p.empty", "No prices have been agreed yet.");
    body.append(none, prices, imports);
    return ({ schedules }) => {
      none.hidden = Boolean(schedules);
      prices.hidden = imports.hidden = !schedules;
      if (!schedules) return;
      const { edges: x } = schedules, axis = timeAxis(x[0], x.at(-1));
      const lines = (key) => Object.entries(schedules.stations).map(([name, one], index) =>
        ({ name, x, values: one[key], colour: COLOURS[index % COLOURS.length], dash: DASHES[index % DASHES.length] }));
      prices.draw({
        axis, unit: "per kWh", format: (value) => number(value, 3), height: 160,
        series: [{ name: "Feeder head", colour: "grid", x, values: schedules.price_per_kwh }, ...lines("price_per_kwh")],
      });
      imports.draw({ axis, unit: "kW imported", format: kw, height: 160, series: lines("import_kw") });
    };
  },
};
