import { badge, button, h, notice, show, table } from "../dom.js";
import { count, number } from "../format.js";

const LINKS = {
  up: ["good", "check", "Connected"],
  down: ["bad", "cross", "Down"],
  pending: ["bad", "alert", "Not accepted"],
};
const waited = (seconds) => (seconds < 120 ? `${number(seconds, 0)} s` : `${number(seconds / 60, 0)} min`);

const COLUMNS = [
  ["Charger", (one) => (one.id === one.charger ? one.id : `${one.charger} (as ${one.id})`)],
  ["Link", (one) => (LINKS[one.link] ? badge(...LINKS[one.link]) : "Charger offline")],
  ["Host", (one) => one.host],
  ["Queued", (one) => number(one.queued, 0), "number"],
  ["Oldest", (one) => (one.oldest_s == null ? "–" : waited(one.oldest_s)), "number"],
  ["Set aside", (one) => number(one.refused, 0), "number"],
  ["Dropped", (one) => number(one.dropped, 0), "number"],
  ["Problem", (one) => one.problem ?? "–", "prose"],
];

export default {
  tab: "Devices",
  mount(body, app) {
    const save = () => app.download("api/backoffice/refused", "refused-messages.json");
    const retry = () => app.act("They are being sent again.", "POST", "api/backoffice/retry");
    const discard = () => confirm("The back office will never get these messages. Discard them?")
      && app.act("They are discarded.", "POST", "api/backoffice/discard");

    return ({ backoffice }) => {
      body.parentElement.hidden = !backoffice;
      if (!backoffice) return;
      const { refused, dropped, chargers } = backoffice;
      show(body, h("section.card.stack", h("h2", "Back office"),
        refused + dropped > 0 && [
          notice("bad", "alert", `${count(refused + dropped, "message")} did not reach the back office.`),
          h("div.row", refused > 0 && [button("Download", save), button("Send again", retry)], button("Discard", discard, { class: "danger" })),
        ],
        table("Back office", COLUMNS, chargers, "No charger is relayed.", (one) => one.charger)));
    };
  },
};
