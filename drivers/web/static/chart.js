// A small chart. The legend is also its read-out, for the place chosen by pointer or arrow keys.

import { h, show, svg } from "./dom.js";
import { clock, offsetS, when } from "./format.js";

const LEFT = 44, RIGHT = 8, TOP = 22, BOTTOM = 22;
const TIME_STEPS_S = [60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200, 86400];

/** An axis of Unix times. */
export const timeAxis = (from, to) => ({
  from, to,
  tick: (x) => clock(x * 1000),
  name: (x) => when(x * 1000),
  ticks(most) {
    const step = TIME_STEPS_S.find((one) => (to - from) / one <= most) ?? 86400;
    const offset = offsetS(from * 1000);
    return multiples(from + offset, to + offset, step).map((x) => x - offset);
  },
});

/** An axis that counts from 1. */
export const countAxis = (noun, last) => ({
  from: 1, to: Math.max(2, last), whole: true,
  tick: String,
  name: (x) => `${noun} ${x}`,
  ticks: (most) => multiples(1, Math.max(2, last), Math.max(1, roundStep(last / most))),
});

function multiples(from, to, step) {
  const first = Math.ceil(from / step - 1e-9);
  return Array.from({ length: Math.floor(to / step + 1e-9) - first + 1 }, (_, index) => (first + index) * step);
}

function roundStep(least) {
  const decade = 10 ** Math.floor(Math.log10(least));
  return decade * [1, 2, 5, 10].find((factor) => factor * decade >= least * (1 - 1e-9));
}

function valueAxis(series, rows, log) {
  const values = series.flatMap((one) => [...one.values, ...(one.lower ?? [])]).filter((value) => value != null);
  const measure = log ? (value) => Math.log10(Math.max(value, 1e-6)) : (value) => value;
  const extent = log ? values.map(measure) : [0, ...values];
  const [least, most] = [Math.min(...extent), Math.max(...extent)];
  const rough = roundStep((most - least > 1e-4 ? most - least : 1) / rows);
  const step = log ? Math.max(1, rough) : rough;
  const low = Math.floor(least / step + 0.02) * step;
  const high = Math.max(Math.ceil(most / step - 0.02) * step, low + step);
  const ticks = multiples(low, high, step).map((tick) => Number((log ? 10 ** tick : tick).toPrecision(6)));
  return { ticks, share: (value) => (measure(value) - low) / (high - low) };
}

/** With one more `x` than values they hold between the two, as steps. Otherwise they are points. Null is a gap. */
function runs(xs, values) {
  const found = [[]];
  values.forEach((value, index) => {
    if (value == null) found.push([]);
    else for (const x of xs.slice(index, index + 1 + (xs.length > values.length))) found.at(-1).push([x, value]);
  });
  return found.filter((run) => run.length);
}

function valueAt({ x: xs }, values, x) {
  const index = xs.findLastIndex((one) => one <= x + 1e-6);
  return values[Math.max(0, index)];
}

const paint = ({ colour, dash, fill, lower }) => ({
  line: { fill: "none", stroke: `var(--${colour})`, "stroke-width": lower ? 1 : 2, opacity: lower && 0.45, "stroke-dasharray": dash, "stroke-linejoin": "round" },
  area: (fill || lower) && { fill: `var(--${colour})`, opacity: lower ? 0.16 : 0.3 },
});

function swatch(one) {
  const { line, area } = paint(one);
  return svg("svg", { viewBox: "0 0 20 10", "aria-hidden": "true" },
    area && svg("rect", { width: 20, height: 10, ...area }),
    svg("path", { d: area ? "M0 1h20" : "M0 5h20", ...line }));
}

/**
 * Returns an element, and `draw` on it takes {axis, unit, format, height, log, at, series}.
 * A series is {name, colour, x, values}, with `dash`, `fill`, or `lower` for a band. `at` is the place read by default.
 */
export function chart(label) {
  const root = h("figure.chart", { tabindex: 0, role: "group", "aria-label": `${label}. Arrow keys read its values.` });
  let spec, chosen = null;

  const choose = (x) => {
    const { from, to, whole } = spec.axis;
    chosen = x === null ? null : Math.min(whole ? to : to - 1, Math.max(from, whole ? Math.round(x) : x));
    render();
  };
  root.onpointermove = (event) => {
    const box = root.getBoundingClientRect();
    const share = (event.clientX - box.left - LEFT) / (box.width - LEFT - RIGHT);
    if (spec) choose(spec.axis.from + share * (spec.axis.to - spec.axis.from));
  };
  root.onpointerleave = root.onblur = () => spec && choose(null);
  root.onkeydown = (event) => {
    const direction = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
    if (!direction || !spec) return;
    const { from, to, whole } = spec.axis;
    choose((chosen ?? spec.at ?? from) + direction * (whole ? 1 : (to - from) / 48));
  };

  function render() {
    if (!spec || !root.clientWidth) return;
    const { axis, unit, format, log, height = 200 } = spec;
    const series = spec.series.filter(Boolean);
    const width = root.clientWidth, floor = height - BOTTOM;
    const y = valueAxis(series, Math.max(2, height / 42), log);
    const px = (x) => (LEFT + (width - LEFT - RIGHT) * Math.min(1, Math.max(0, (x - axis.from) / (axis.to - axis.from)))).toFixed(1);
    const py = (value) => (floor - (floor - TOP) * y.share(value)).toFixed(1);
    const path = (run) => `M${run.map(([x, value]) => `${px(x)} ${py(value)}`).join("L")}`;
    const shape = (one) => {
      const { line, area } = paint(one);
      const tops = runs(one.x, one.values);
      const back = (run) => (one.lower ? runs(one.x, one.lower)[0] : run.map(([x]) => [x, 0])).reverse();
      return svg("g",
        area && svg("path", { d: tops.map((run) => path([...run, ...back(run)])).join(""), ...area }),
        svg("path", { d: [...tops, ...(one.lower ? runs(one.x, one.lower) : [])].map(path).join(""), ...line }),
        axis.whole && tops.flat().length < 20 && tops.flat().map(([x, value]) => svg("circle", { cx: px(x), cy: py(value), r: 3.5, fill: line.stroke })));
    };
    const at = chosen ?? spec.at ?? axis.from;
    const reading = (one) => [...new Set([one.lower, one.values].filter(Boolean).map((values) => format(valueAt(one, values, at))))].join(" to ");
    show(root,
      svg("svg", { viewBox: `0 0 ${width} ${height}`, height, "aria-hidden": "true" },
        svg("text", { x: 0, y: 9 }, unit),
        y.ticks.map((tick) => svg("g",
          svg("path.rule", { d: `M${LEFT} ${py(tick)}H${width - RIGHT}` }),
          svg("text", { x: LEFT - 6, y: py(tick), dy: 4, "text-anchor": "end" }, (tick && Math.abs(tick) < 0.001 ? tick.toExponential() : String(tick)).replace("-", "−")))),
        axis.ticks((width - LEFT) / 70).filter((x) => axis.whole || px(x) < width - 16)
          .map((x) => svg("text", { x: px(x), y: height - 5, "text-anchor": "middle" }, axis.tick(x))),
        series.map(shape),
        chosen !== null && svg("path.cursor", { d: `M${px(chosen)} ${TOP}V${floor}` })),
      h("ul.legend", h("li", h("b", axis.name(at))), series.map((one) => h("li", swatch(one), one.name, " ", h("b", reading(one))))));
  }

  let drawnWidth;
  new ResizeObserver(() => {
    if (drawnWidth !== root.clientWidth) requestAnimationFrame(render);
    drawnWidth = root.clientWidth;
  }).observe(root);
  root.draw = (next) => {
    spec = next;
    render();
  };
  return root;
}
