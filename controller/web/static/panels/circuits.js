import { h, meter, show } from "../dom.js";
import { amps, kw, number } from "../format.js";

const FULL = 0.95;

function load(name, text, value, limit) {
  const share = limit ? Math.abs(value) / limit : 0;
  const [tone, word] = share > 1.005 ? ["bad", "over"] : share >= FULL ? ["warn", "full"] : ["info", ""];
  return h("div", h("div.small", h("span.muted", name), " ", text, " ", h("b", word)), limit != null && meter(tone, share));
}

function circuit(one) {
  const name = { site: "Grid connection", circuit: one.id, charger: `${one.id}, shared supply` }[one.kind];
  const phase = ({ phase: label, current_a: now, limit_a: limit }) =>
    load(label, limit == null ? amps(now) : `${number(now, 0)} / ${amps(limit)}`, now, limit);
  const fused = one.phases[0].limit_a != null;
  return h("div.circuit", { style: { "--depth": one.depth } },
    h("div.row.spread", h("h3", name), h("span.muted.small", one.measured ? "metered, " : "estimated, ", kw(one.power_kw), one.limit_kw != null && ` of ${kw(one.limit_kw)}`)),
    !fused && meter("info", Math.abs(one.power_kw) / one.limit_kw),
    h("div.phases", one.phases.map(phase)));
}

export default {
  tab: "Overview",
  title: "Circuits",
  span: 5,
  mount: (body) => ({ circuits }) =>
    show(body, h("div.stack.scroll.circuits", { role: "region", "aria-label": "Circuits", tabindex: circuits.length > 5 && 0 }, circuits.map(circuit))),
};
