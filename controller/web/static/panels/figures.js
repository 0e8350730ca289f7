import { h, meter, show, tile } from "../dom.js";
import { count, kw, kwh, money, number, priceUnit } from "../format.js";

const note = (...parts) => h("p.muted.small", parts);

function grid({ import_kw: now, limit_kw: limit, limit_label: label }) {
  const share = now / limit;
  return tile(now < -0.05 ? "Grid export" : "Grid import", now == null ? "Unknown" : kw(Math.abs(now)),
    note(share > 1 && "over the ", `limit of ${kw(limit)}`, label && ` (${label.toLowerCase()})`),
    meter(share > 1 ? "bad" : "info", share));
}

function cars({ flows, connectors }) {
  const sessions = connectors.filter((one) => one.session);
  const charging = sessions.filter((one) => one.state === "charging").length;
  return tile("Cars", kw(flows.cars_kw), note(sessions.length ? `${charging} of ${count(sessions.length, "car")} charging` : "none plugged in"));
}

function saved(savings) {
  const { saved_on_energy: energy, saved_on_peak: peak } = savings;
  const method = `${money(energy)} on energy and ${money(peak)} on the peak (${kw(savings.peak_kw)} against ` +
    `${kw(savings.uncontrolled_peak_kw)}), for ${kwh(savings.energy_kwh)}. ${savings.method}`;
  return [tile("Saved this month", money(savings.saved), note("against uncontrolled charging")), method];
}

export default {
  tab: "Overview",
  mount(body, app) {
    const tiles = h("div.tiles"), method = h("p.muted.small");
    const how = h("details", { hidden: true }, h("summary", "How the saving is worked out"), method);
    body.append(tiles, how);
    let savings = null;

    const update = (status) => {
      const { flows } = status, [savedTile, text] = savings ? saved(savings) : [];
      show(tiles, grid(flows), cars(status),
        flows.price_per_kwh != null && tile("Price now", number(flows.price_per_kwh, 3), note(priceUnit())),
        tile("Peak this month", kw(flows.peak_kw), note(flows.planned_peak_kw == null ? "highest quarter-hour" : `planned up to ${kw(flows.planned_peak_kw)}`)),
        savedTile);
      how.hidden = !text;
      show(method, text);
    };
    app.watch("api/month", 20000, (month, status) => {
      savings = month.savings;
      update(status);
    });
    return update;
  },
};
