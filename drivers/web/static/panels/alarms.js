import { sentence } from "../api.js";
import { h, notice, show } from "../dom.js";

const SHOWN = 3;

export default {
  tab: "Overview",
  mount(body) {
    body.setAttribute("aria-live", "polite");
    const more = h("details", h("summary"), h("div"));
    const first = h("div");
    body.append(notice("warn", "alert", first, more));
    const lines = (texts) => texts.map((text) => h("p", sentence(text)));
    return ({ alarms }) => {
      body.parentElement.hidden = !alarms.length;
      more.hidden = alarms.length <= SHOWN;
      show(first, lines(alarms.slice(0, SHOWN)));
      show(more.firstChild, "More alarms");
      show(more.lastChild, lines(alarms.slice(SHOWN)));
    };
  },
};
