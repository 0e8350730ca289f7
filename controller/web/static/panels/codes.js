import { namer } from "../connector.js";
import { button, h, notice, show, svg, toast } from "../dom.js";

const QUIET = 4;

/** Always dark on white: scanners expect it. */
function qr({ modules }, name) {
  const size = modules.length + 2 * QUIET;
  const runs = modules.flatMap((row, y) => [...row.matchAll(/1+/g)].map((run) => `M${run.index + QUIET} ${y + QUIET}h${run[0].length}v1h-${run[0].length}z`));
  return svg("svg", { viewBox: `0 0 ${size} ${size}`, role: "img", "aria-label": `QR code of ${name}`, "shape-rendering": "crispEdges" },
    svg("rect", { width: size, height: size, fill: "#fff" }), svg("path", { d: runs.join(""), fill: "#000" }));
}

export default {
  tab: "QR codes",
  mount(body, app) {
    const sheet = h("div"), warning = h("div.no-print", { hidden: true });
    const renew = async () => {
      if (confirm("Every printed code will stop working. Make new ones?") && (await app.act("Print the new codes.", "POST", "api/codes/renew"))) load();
    };
    body.append(
      h("div.row.spread.no-print",
        h("p.muted", "Put each code on its connector. A driver scans it after plugging in, and says how much and by when."),
        h("div.row", button("Make new codes", renew), button("Print", () => print(), { class: "primary" }))),
      warning, sheet);

    async function load() {
      const codes = await app.call("GET", "api/codes").catch((error) => toast(error.message, true));
      if (!codes) return;
      const nameOf = namer(codes);
      warning.hidden = !/^https?:\/\/(127\.|localhost|\[::1\])/.test(codes[0]?.url);
      show(warning, notice("warn", "alert", "These codes lead to this computer only. Set ", h("code", "http.public_url"), " to an address that phones can reach."));
      const label = (one) => h("div.card.code", h("h3", nameOf(one)), qr(one, nameOf(one)),
        h("a.small", { href: one.url, target: "_blank" }, "Plug in, then scan to say when you leave"));
      show(sheet, codes.length ? h("div.codes", codes.map(label)) : h("p.card.empty", "The site file lists no chargers."));
    }
    load();
  },
};
