// Power between the grid, PV, the battery, the building and the cars. Arrows give the direction, and width the size.

import { icon, show, svg } from "../dom.js";
import { kw, percent } from "../format.js";

const HUB = [180, 140], RADIUS = 23, IDLE_KW = 0.1;

/** `inward` is the power towards the site's busbar. */
function node({ at: [x, y], name, symbol, colour, inward, words, above }, largest) {
  const length = Math.hypot(x - HUB[0], y - HUB[1]);
  const along = (distance) => [HUB[0] + ((x - HUB[0]) * distance) / length, HUB[1] + ((y - HUB[1]) * distance) / length];
  const flowing = Math.abs(inward) >= IDLE_KW;
  const wire = `M${along(9)}L${along(length - RADIUS - 5)}`;
  const angle = (Math.atan2(y - HUB[1], x - HUB[0]) * 180) / Math.PI + (inward > 0 ? 180 : 0);
  const word = flowing && words?.[Number(inward < 0)];
  const textY = above ? y - RADIUS - 23 : y + RADIUS + 18;
  return svg("g", { style: { color: `var(--${colour})` } },
    flowing ? svg("path.current", { d: wire, "stroke-width": (1.5 + (4.5 * Math.abs(inward)) / largest).toFixed(1) }) : svg("path.wire", { d: wire }),
    flowing && svg("path.head", { d: "M-7-9 9 0-7 9z", transform: `translate(${along((length - RADIUS) / 2 + 2)}) rotate(${angle})` }),
    svg("circle", { cx: x, cy: y, r: RADIUS }),
    svg("g", { transform: `translate(${x - 12} ${y - 12})` }, icon(symbol, { style: { width: "24px", height: "24px" }, width: 24, height: 24 })),
    svg("text.value", { x, y: textY, "text-anchor": "middle" }, inward == null ? "unknown" : kw(Math.abs(inward))),
    svg("text", { x, y: textY + 15, "text-anchor": "middle" }, [name, word].filter(Boolean).join(", ")));
}

export default {
  tab: "Overview",
  title: "Power flow",
  span: 4,
  mount: (body) => ({ flows, devices }) => {
    const has = (name) => devices.some((one) => one.name === name);
    const drawn = (power) => (power == null ? null : -power);
    const charge = flows.battery_soc == null ? "" : ` ${percent(flows.battery_soc)}`;
    const nodes = [
      { at: [48, 140], name: "Grid", symbol: "grid", colour: "grid", inward: flows.import_kw, words: ["import", "export"] },
      has("pv") && { at: [128, 62], above: true, name: "PV", symbol: "sun", colour: "pv", inward: flows.pv_kw },
      has("meter") && { at: [252, 62], above: true, name: "Building", symbol: "building", colour: "load", inward: drawn(flows.load_kw) },
      has("battery") && { at: [180, 228], name: `Battery${charge}`, symbol: "battery", colour: "battery", inward: drawn(flows.battery_kw), words: ["discharging", "charging"] },
      { at: [312, 140], name: "Cars", symbol: "car", colour: "cars", inward: -flows.cars_kw },
    ].filter(Boolean);
    const largest = Math.max(1, ...nodes.map((one) => Math.abs(one.inward)));
    const top = nodes.some((one) => one.above) ? 0 : 105, bottom = has("battery") ? 290 : 202;
    show(body, svg("svg.flow", { viewBox: `0 ${top} 360 ${bottom - top}`, role: "group", "aria-label": "Power flow" },
      nodes.map((one) => node(one, largest)),
      svg("circle", { cx: HUB[0], cy: HUB[1], r: 4, style: { color: "var(--muted)" } })));
  },
};
