// The form for how much and by when. It is filled once, so live updates never touch what is being typed.

import { button, field, h } from "./dom.js";
import { localInput, now, percent } from "./format.js";

const HOUR_MS = 3600000;

/** `save` gets the wishes as the API takes them, and says whether it kept them.
 * Only a driver is `asked` about discharge, and must fill in all. */
export function wishesForm(session, save, { asked = false, submit = "Save" } = {}) {
  const energy = h("input", { type: "number", min: 0.1, max: 2000, step: "any", inputmode: "decimal", required: asked, value: session.stated_kwh });
  const departure = h("input", { type: "datetime-local", required: asked, value: session.departure && localInput(session.departure) });
  const lend = h("input", { type: "checkbox", checked: session.discharge_floor != null });
  const floor = h("input", { type: "range", min: 0.1, max: 1, step: 0.05, value: session.discharge_floor ?? 0.5 });
  const floorText = h("span");
  const floorField = field(floorText, floor);
  const lending = h("div.stack", h("label.inline", lend, "Let the site use my battery while I am parked"), floorField);
  const quick = (values, text, fill) => asked && h("div.row.quick", values.map((value) => button(text(value), () => fill(value))));

  // Only what was touched is sent: the rest may be more exact than it is shown, or have changed since.
  const onsubmit = async (event) => {
    event.preventDefault();
    const wishes = {};
    if (energy.value !== energy.defaultValue) wishes.energy_kwh = energy.value ? Number(energy.value) : null;
    if (departure.value !== departure.defaultValue) wishes.departure = departure.value || null;
    if (!lending.hidden) wishes.discharge_floor = lend.checked ? Number(floor.value) : null;
    if (await save(wishes)) for (const input of [energy, departure]) input.defaultValue = input.value;
  };
  const form = h("form.stack", { onsubmit },
    h("div.pair",
      field("Energy (kWh)", energy),
      quick([10, 20, 30, 50], (kwh) => `${kwh} kWh`, (kwh) => (energy.value = kwh)),
      field("Leaving at", departure),
      quick([1, 2, 4, 8], (hours) => `in ${hours} h`, (hours) => (departure.value = localInput(now() + hours * HOUR_MS)))),
    lending,
    h("button.primary", submit));

  form.oninput = () => {
    floorField.hidden = !lend.checked;
    floorText.textContent = `Never below ${percent(Number(floor.value))}`;
  };
  /** A car may say only later that it can discharge. */
  form.follow = (latest) => (lending.hidden = !(asked && latest.can_discharge));
  form.oninput();
  form.follow(session);
  return form;
}
