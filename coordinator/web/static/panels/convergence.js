import { chart, countAxis } from "../chart.js";
import { button, h } from "../dom.js";

export default {
  tab: "Overview",
  title: "The last run's convergence",
  span: 4,
  mount(body, app) {
    const power = chart("Disagreement on power"), price = chart("Disagreement on price"), none = h("p.empty", "There has been no run yet.");
    body.append(none, power, price, h("div.row", button("Run now", () => app.act("A run is starting.", "POST", "api/runs"))));
    return ({ last_run: run }) => {
      const residuals = run?.residuals ?? [];
      none.hidden = residuals.length > 0;
      power.hidden = price.hidden = !none.hidden;
      if (!residuals.length) return;
      const draw = (figure, name, colour, unit, key) => figure.draw({
        axis: countAxis("Round", residuals.length), at: residuals.length, log: true, unit, height: 136,
        format: (value) => value.toPrecision(2),
        series: [{ name, colour, x: residuals.map((_, index) => index + 1), values: residuals.map((one) => one[key]) }],
      });
      draw(power, "Largest gap in power", "cars", "kW", "power_kw");
      draw(price, "Largest gap in price", "price", "per kWh", "price_per_kwh");
    };
  },
};
