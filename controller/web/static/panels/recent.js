import { chart, timeAxis } from "../chart.js";
import { kw, now } from "../format.js";

const MOST_POINTS = 300, LEAST_SPAN_S = 60, GAP_MS = 10000;

export default {
  tab: "Overview",
  title: "While you watch",
  span: 7,
  mount(body) {
    const figure = chart("Power since this page was opened");
    body.append(figure);
    let points = [], seenMs = performance.now();
    return ({ flows, devices, circuits }) => {
      const time = now() / 1000, last = points.at(-1);
      if (last?.time > time) points = [];
      else if (last && performance.now() - seenMs > GAP_MS) points.push({ time: last.time });
      if (last?.time !== time) points = [...points, { time, ...flows }].slice(-MOST_POINTS);
      seenMs = performance.now();
      const x = points.map((point) => point.time);
      const line = (name, colour, key, style) => ({ name, colour, x, values: points.map((point) => point[key]), ...style });
      figure.draw({
        axis: timeAxis(x[0], Math.max(time, x[0] + LEAST_SPAN_S)), at: time, unit: "kW", format: kw, height: Math.min(390, Math.max(170, 70 * circuits.length - 40)),
        series: [
          line("Cars", "cars", "cars_kw", { fill: true }),
          devices.some((one) => one.name === "meter") && line("Building", "load", "load_kw", { dash: "2 3" }),
          line("Grid", "grid", "import_kw"),
          line("Limit", "bad", "limit_kw", { dash: "7 4" }),
        ],
      });
    };
  },
};
