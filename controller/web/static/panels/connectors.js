import { connectorDialog, plugInButton, toggles } from "../connector-dialog.js";
import { drawn, keyOf, namer, power, progress, stateBadge, STATES, why } from "../connector.js";
import { button, h, icon, meter, show } from "../dom.js";

/** More than this many are shown as small cells. */
const MOST_CARDS = 16;

/** Cars are grouped by the cause of their limit, and connectors without one by their state. */
const groupOf = (view) => view.label ?? STATES[view.state][2];

function card(app, view, name, open) {
  return h("article.card.connector", { "data-key": keyOf(view), "aria-label": name },
    h("div.row.spread", h("h3", name), stateBadge(view)),
    power(view), progress(view), why(view),
    h("div.row.actions", { "data-key": "actions" }, toggles(app, view), view.simulated && view.state === "available" && plugInButton(app, view),
      button("More", open, { class: "plain", "aria-label": `More about ${name}`, style: { "margin-left": "auto" } })));
}

function cell(view, name, open) {
  const [tone, symbol, word] = STATES[view.state];
  const flowing = view.state === "charging" || view.state === "discharging";
  return h(`button.cell.${tone}`, { type: "button", onclick: open, "data-key": keyOf(view), title: view.why },
    h("span", name),
    h("span", icon(symbol), " ", flowing ? drawn(view) : word),
    h("span.muted", view.label ?? "\u00a0"),
    meter(tone, view.session?.stated_kwh && view.energy_kwh / view.session.stated_kwh));
}

export default {
  tab: "Overview",
  mount(body, app) {
    const dialog = connectorDialog(app), chips = h("div.row.chips"), list = h("div");
    const search = h("input", { type: "search", placeholder: "Find a charger", "aria-label": "Find a charger", oninput: () => update(app.status()) });
    body.append(h("div.row.spread", h("div.row", h("h2", "Connectors"), chips), search), list);
    let chosen = null;

    const chip = (group, size) => {
      const choose = () => {
        chosen = group;
        update(app.status());
      };
      return button(`${group ?? "All"} (${size})`, choose, { "data-key": group ?? "", "aria-pressed": String(group === chosen) });
    };

    function update(status) {
      const { connectors } = status, nameOf = namer(connectors), sizes = new Map(chosen ? [[chosen, 0]] : []);
      for (const view of connectors) sizes.set(groupOf(view), (sizes.get(groupOf(view)) ?? 0) + 1);
      show(chips, connectors.length > 1 && [chip(null, connectors.length), [...sizes].sort().map((entry) => chip(...entry))]);
      search.hidden = connectors.length <= MOST_CARDS;
      const wanted = search.value.trim().toLowerCase();
      const views = connectors.filter((view) => (!chosen || groupOf(view) === chosen) && view.charger.toLowerCase().includes(wanted));
      const small = views.length > MOST_CARDS;
      const items = views.map((view) => {
        const name = nameOf(view), open = () => dialog.open(view, name);
        return small ? cell(view, name, open) : card(app, view, name, open);
      });
      const nothing = connectors.length ? "No connector matches."
        : ["No chargers yet. List each under ", h("code", "[[chargers]]"), " in the site file. Those that tried to connect are under ", h("a", { href: "#devices" }, "Devices"), "."];
      show(list, views.length ? h(small ? "div.cells" : "div.connectors", items) : h("p.card.empty", nothing));
      dialog.update(status);
    }
    return update;
  },
};
