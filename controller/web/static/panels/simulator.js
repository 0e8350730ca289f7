import { button, h, icon, show } from "../dom.js";
import { kw } from "../format.js";

export default {
  tab: "Overview",
  mount(body, app) {
    if (!app.status().simulated) return () => (body.parentElement.hidden = true);
    const change = (done, controls) => app.act(done, "PATCH", "api/simulator", controls);
    const amount = h("output"), buttons = h("div.row");
    const slider = h("input", { type: "range", min: 0, step: 1, value: 0, "aria-label": "Extra building load" });
    const load = h("label.inline", { hidden: true }, "Extra building load", slider, amount);
    slider.oninput = () => show(amount, kw(slider.valueAsNumber));
    slider.onchange = () => change(`The building draws ${kw(slider.valueAsNumber)} more.`, { extra_load_kw: slider.valueAsNumber });
    body.append(h("div.row.simulator", { role: "group", "aria-label": "Simulator" }, h("b.small.wide-only", "Try it"), buttons, load));

    app.watch("api/simulator", 3000, ({ meter_alive: alive, connectors, ...controls }) => {
      const plugIn = () => app.act((car) => `A car has plugged in at ${car.charger}.`, "POST", "api/simulator/cars");
      const switchMeter = () => change(alive ? "The meter has gone silent." : "The meter answers again.", { meter_alive: !alive });
      show(buttons,
        connectors.length > 0 && button("Plug in a car", plugIn, icon("plug")),
        alive !== null && button(alive ? "Kill the meter" : "Revive the meter", switchMeter, { "data-key": "meter" }, icon(alive ? "cross" : "check")));
      load.hidden = alive === null;
      slider.max = Math.floor(controls.max_extra_load_kw);
      if (document.activeElement !== slider) slider.value = controls.extra_load_kw;
      slider.oninput();
    });
  },
};
