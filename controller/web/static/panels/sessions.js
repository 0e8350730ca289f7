import { button, field, h, show, table } from "../dom.js";
import { dateTime, kw, kwh, money, when } from "../format.js";

const PAGE = 50;
const COLUMNS = [
  ["Started", (one) => dateTime(one.started)],
  ["Ended", (one) => (one.ended ? when(one.ended) : "running")],
  ["Connector", (one) => `${one.charger} · ${one.connector}`],
  ["Driver or tag", (one) => one.label ?? one.tag ?? "–"],
  ["Energy", (one) => kwh(one.energy_kwh), "number"],
  ["Highest power", (one) => kw(one.max_kw), "number"],
  ["Cost", (one) => money(one.cost), "number"],
];

export default {
  tab: "Sessions",
  title: "Sessions",
  mount(body, app) {
    const [since, until] = [0, 1].map(() => h("input", { type: "date", onchange: () => turn([]) }));
    const list = h("div"), pager = h("div.row");
    /** The last id of each page before this one. */
    let trail = [];
    const span = () => new URLSearchParams({
      ...(since.value && { since: `${since.value}T00:00` }),
      ...(until.value && { until: `${until.value}T23:59:59.999` }),
    });
    const save = (type) => () => app.download(`api/sessions.${type}?${span()}`, `sessions.${type}`);
    const turn = (next) => {
      trail = next;
      reload();
    };
    body.append(
      h("div.row.spread", { style: { "align-items": "end" } },
        h("div.row", field("From", since), field("To", until)),
        h("div.row", button("Export CSV", save("csv")), button("Export Excel", save("xlsx")))),
      list, pager);

    const path = () => `api/sessions?limit=${PAGE + 1}&${span()}${trail.length ? `&before=${trail.at(-1)}` : ""}`;
    const reload = app.watch(path, 10000, (found) => {
      const sessions = found.slice(0, PAGE);
      show(list, table("Sessions", COLUMNS, sessions, since.value || until.value ? "No sessions on those days." : "No sessions yet.", (one) => one.id));
      show(pager,
        trail.length > 0 && button("Newer", () => turn(trail.slice(0, -1))),
        found.length > PAGE && button("Older", () => turn([...trail, sessions.at(-1).id])));
    });
  },
};
