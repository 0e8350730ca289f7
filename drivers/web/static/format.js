// Numbers and times as people read them. Times are the site's, whatever the browser's zone and clock say.

const UNKNOWN = "–";
const DAY_MS = 86400000;
let local, currency, nowMs;

/** Call with each view that has `time`, `timezone` and perhaps `currency`, before formatting anything of it. */
export function follow(view) {
  nowMs = Date.parse(view.time);
  currency = view.currency ?? "";
  local ??= new Intl.DateTimeFormat("en-GB", {
    timeZone: view.timezone, hourCycle: "h23", weekday: "short",
    year: "numeric", month: "2-digit", day: "2-digit", hour: "2-digit", minute: "2-digit", second: "2-digit",
  });
}

export const now = () => nowMs;
export const number = (value, digits = 1) =>
  value == null ? UNKNOWN : (Number(value.toFixed(digits)) || 0).toFixed(digits).replace("-", "−");
const inUnit = (unit, digits) => (value) =>
  value == null ? UNKNOWN : `${number(value, Math.abs(value) >= 100 ? 0 : digits)}\u00a0${unit}`;
export const kw = inUnit("kW", 1);
export const kwh = inUnit("kWh", 1);
export const amps = inUnit("A", 0);
export const percent = (share) => (share == null ? UNKNOWN : `${number(100 * share, 0)}%`);
export const money = (value, digits = 2) => (value == null ? UNKNOWN : `${number(value, digits)}\u00a0${currency}`.trim());
export const priceUnit = () => (currency ? `${currency}/kWh` : "per kWh");
export const count = (n, noun) => `${n} ${noun}${n === 1 ? "" : "s"}`;

const parts = (moment) => Object.fromEntries(local.formatToParts(new Date(moment)).map((one) => [one.type, one.value]));

/** As `<input type="datetime-local">` has it. */
export function localInput(moment) {
  const { year, month, day, hour, minute } = parts(moment);
  return `${year}-${month}-${day}T${hour}:${minute}`;
}

export const clock = (moment) => localInput(moment).slice(11);
export const dateTime = (moment) => localInput(moment).replace("T", " ");

/** The time alone for today, and with the day for any other. */
export function when(moment) {
  const text = localInput(moment);
  const days = (Date.parse(text.slice(0, 10)) - Date.parse(localInput(nowMs).slice(0, 10))) / DAY_MS;
  if (days === 0) return text.slice(11);
  return Math.abs(days) < 7 ? `${parts(moment).weekday}\u00a0${text.slice(11)}` : dateTime(moment);
}

/** How far the site's clock is ahead of UTC, in seconds. */
export const offsetS = (moment) => (Date.parse(`${localInput(moment)}Z`) - Math.floor(moment / 60000) * 60000) / 1000;
