import { chart, timeAxis } from "../chart.js";
import { h, show } from "../dom.js";
import { kw, number, priceUnit } from "../format.js";

const DAY_S = 86400;

export default {
  tab: "Overview",
  title: "The plan ahead",
  span: 8,
  mount(body, app) {
    const power = chart("Planned power"), price = chart("Price");
    const none = h("p.empty", { hidden: true });
    body.append(none, power, price);

    app.watch("api/plan", 5000, ({ plan, envelope }, { devices }) => {
      none.hidden = Boolean(plan && [plan.cars_kw, plan.import_kw, plan.pv_kw].some((values) => values.some(Boolean)));
      show(none, plan ? "Nothing is planned until a car plugs in." : "There is no plan just now, so the most urgent cars go first.");
      power.hidden = !none.hidden;
      price.hidden = !plan?.price_per_kwh.some(Boolean);
      if (!plan) return;
      const { edges: x } = plan, axis = timeAxis(x[0], Math.min(x.at(-1), x[0] + DAY_S));
      const has = (name) => devices.some((one) => one.name === name);
      power.draw({
        axis, unit: "kW", format: kw, height: price.hidden ? 250 : 180,
        series: [
          envelope?.upper_kw.some(Boolean) && { name: "Cars' flexibility", colour: "cars", x: envelope.edges, values: envelope.upper_kw, lower: envelope.lower_kw },
          { name: "Cars", colour: "cars", x, values: plan.cars_kw, fill: true },
          has("pv") && { name: "PV", colour: "pv", x, values: plan.pv_kw, dash: "2 3" },
          has("battery") && { name: "Battery", colour: "battery", x, values: plan.battery_kw, dash: "7 3" },
          { name: "Grid", colour: "grid", x, values: plan.import_kw },
        ],
      });
      price.draw({
        axis, unit: priceUnit(), format: (value) => number(value, 3), height: 78,
        series: [{ name: "Price", colour: "price", x, values: plan.price_per_kwh }],
      });
    });
  },
};
