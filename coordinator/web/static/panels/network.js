// The feeder as a tree from its head. Each bus's longest branch runs on in the same row.

import { h, show, svg } from "../dom.js";
import { number, percent } from "../format.js";

const ROW = 66, LEAST_STEP = 46, MOST_STEP = 110, MARGIN = 34;
const NEAR_PU = 0.01, NEAR_LOADING = 0.9;
/** Past this, only the buses that lead to a station or are near a limit are drawn. */
const MOST_BUSES = 300;

/** `buses` come depth first. Returns each with its `column` and `row`, by number. */
function layOut(buses) {
  const nodes = new Map(buses.map((bus) => [bus.bus, { ...bus, children: [], height: 0 }]));
  for (const node of [...nodes.values()].reverse()) {
    const parent = nodes.get(node.parent);
    parent?.children.push(node);
    if (parent) parent.height = Math.max(parent.height, node.height + 1);
  }
  // Branches are placed from the far end back, each below all that lies in its columns, so that no lines cross.
  const lowest = [], branches = [[nodes.get(buses[0].bus), 0]];
  while (branches.length) {
    let [node, column] = branches.pop();
    const row = 1 + Math.max(-1, ...lowest.slice(Math.max(0, column - 1), column + node.height + 1).filter(Number.isFinite));
    for (; node; column++) {
      Object.assign(node, { column, row });
      lowest[column] = row;
      const [longest, ...others] = node.children.sort((one, other) => other.height - one.height);
      branches.push(...others.map((child) => [child, column + 1]));
      node = longest;
    }
  }
  return nodes;
}

function essential(buses, matters) {
  const kept = new Set([buses[0].bus]);
  for (const bus of [...buses].reverse()) if (kept.has(bus.bus) || matters(bus)) kept.add(bus.bus).add(bus.parent);
  return buses.filter((bus) => kept.has(bus.bus));
}

function draw({ last_run: run, stations, v_min_pu: least, v_max_pu: most }, width) {
  const slack = (bus) => (bus.parent === null ? 1 : Math.min(bus.voltage_pu - least, most - bus.voltage_pu));
  const grade = (over, near) => (over ? ["bad", " !!"] : near ? ["warn", " !"] : [null, ""]);
  const namesAt = (bus) => stations.filter((one) => one.bus === bus.bus).map((one) => one.id).join(", ");
  const matters = (bus) => slack(bus) < NEAR_PU || bus.loading >= NEAR_LOADING || namesAt(bus);
  const nodes = layOut(run.buses.length > MOST_BUSES ? essential(run.buses, matters) : run.buses);
  const all = [...nodes.values()], columns = Math.max(1, all[0].height), rows = Math.max(...all.map((node) => node.row));
  const step = Math.min(MOST_STEP, Math.max(LEAST_STEP, (width - 2 * MARGIN) / columns));
  const place = (node) => [MARGIN + node.column * step, 30 + node.row * ROW];

  const line = (node) => {
    const [x, y] = place(node), [fromX, fromY] = place(nodes.get(node.parent));
    const [tone, mark] = grade(node.loading > 1.0001, node.loading >= NEAR_LOADING);
    const bend = fromX + step / 2;
    return svg("g", { class: tone },
      svg("path", { d: `M${fromX} ${fromY}H${bend}V${y}H${x}`, "stroke-width": 1.5 + 4 * Math.min(1, node.loading) }),
      node.loading > 0 && svg("text", { x, y: y + 32 }, percent(node.loading), mark));
  };
  const bus = (node) => {
    const [x, y] = place(node), names = namesAt(node);
    const [tone, mark] = grade(slack(node) < -1e-5, slack(node) < NEAR_PU);
    return svg("g", { class: tone },
      names ? svg("rect.bus.station", { x: x - 8, y: y - 8, width: 16, height: 16, rx: 3 }) : svg("circle.bus", { cx: x, cy: y, r: 6 }),
      svg(names ? "text.name" : "text", { x, y: y - 13 }, names || (node.parent === null ? "head" : node.bus)),
      svg("text.volts", { x, y: y + 21 }, number(node.voltage_pu, 3), mark));
  };
  return svg("svg", { width: columns * step + 2 * MARGIN, height: rows * ROW + 68 }, all.slice(1).map(line), all.map(bus));
}

export default {
  tab: "Overview",
  title: "Voltages and loading",
  mount: (body) => (status) => {
    if (!status.last_run) return show(body, h("p.empty", "The feeder is drawn after the first run."));
    const rated = status.last_run.buses.some((bus) => bus.loading > 0);
    show(body,
      h("div.scroll.network", { role: "region", "aria-label": "The feeder", tabindex: 0 }, draw(status, body.clientWidth - 2)),
      h("p.muted.small", `Per unit, by a power flow of the agreed schedules; allowed are ${status.v_min_pu} to ${status.v_max_pu}. `,
        rated ? "Percentages are of the rating of the line that feeds the bus. " : "No line has a rating. ",
        "Squares are stations. ! is near a limit, and !! past it."));
  },
};
