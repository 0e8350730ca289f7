// Building and updating elements. Text only ever becomes text nodes, so nothing from outside turns into markup.

const ICONS = {
  alert: "M12 3 2 20h20zM12 10v4M12 17v.01",
  battery: "M3 8h16v9H3zM22 11v3M7 11v3M11 11v3",
  bolt: "M13 2 5 14h6l-1 8 9-12h-6z",
  building: "M5 21V4h10v17M15 10h4v11M3 21h18M9 8h2M9 12h2M9 16h2",
  car: "M3 17v-5l2.5-6h13L21 12v5zM3 12h18M6 17v2M18 17v2M7 14.5v.01M17 14.5v.01",
  check: "m4 13 5 5L20 7",
  circle: "M12 5a7 7 0 1 0 .01 0",
  clock: "M12 3a9 9 0 1 0 .01 0M12 7v5l3 2",
  cross: "M6 6l12 12M18 6 6 18",
  grid: "M7 22 11 2h2l4 20M5 7h14M4 12h16M9 12l7 7M15 12l-7 7",
  info: "M12 3a9 9 0 1 0 .01 0M12 11v5M12 8v.01",
  pause: "M8 5v14M16 5v14",
  plug: "M9 2v5M15 2v5M6 7h12v4a6 6 0 0 1-12 0zM12 17v5",
  sun: "M12 8a4 4 0 1 0 .01 0M12 2v2M12 20v2M2 12h2M20 12h2M5 5l1.5 1.5M17.5 17.5 19 19M5 19l1.5-1.5M17.5 6.5 19 5",
};

/** `tag` may carry classes, as in "p.muted.small". Attributes named `on...` take listeners. */
function build(create, tag, parts) {
  const [name, ...classes] = tag.split(".");
  const node = create(name);
  if (classes.length) node.setAttribute("class", classes.join(" "));
  for (const part of parts.flat(Infinity)) {
    if (part?.constructor === Object) setAttributes(node, part);
    else if (part || part === 0) node.append(part);
  }
  return node;
}

export const h = (tag, ...parts) => build((name) => document.createElement(name), tag, parts);
export const svg = (tag, ...parts) =>
  build((name) => document.createElementNS("http://www.w3.org/2000/svg", name), tag, parts);

function setAttributes(node, attributes) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) node[name] = value;
    else if (name === "style") for (const entry of Object.entries(value)) node.style.setProperty(...entry);
    else if (value !== false && value != null) node.setAttribute(name, value === true ? "" : value);
  }
}

/**
 * Make `parent` show these children, changing only what differs, so that focus, selection and scrolling last.
 * Children are matched by `data-key`, or else by position. Forms belong outside of what is shown this way.
 */
export function show(parent, ...children) {
  reconcile(parent, [...h("div", children).childNodes]);
}

function reconcile(parent, wanted) {
  const keyOf = (node, index) => `${node.nodeName} ${node.dataset?.key ?? `#${index}`}`;
  const keys = wanted.map(keyOf);
  const kept = new Map([...parent.childNodes].map((node, index) => [keyOf(node, index), node]));
  const staying = new Set(keys);
  for (const [key, node] of kept) if (!staying.has(key)) node.remove();
  let next = parent.firstChild;
  wanted.forEach((fresh, index) => {
    const node = kept.get(keys[index]) ?? fresh;
    if (node !== fresh) update(node, fresh);
    if (node === next) next = next.nextSibling;
    else parent.insertBefore(node, next);
  });
}

function update(node, fresh) {
  if (node.nodeType === Node.TEXT_NODE) {
    if (node.data !== fresh.data) node.data = fresh.data;
    return;
  }
  for (const name of node.getAttributeNames()) if (!fresh.hasAttribute(name)) node.removeAttribute(name);
  for (const { name, value } of fresh.attributes) {
    if (node.getAttribute(name) === value) continue;
    // The content security policy forbids the attribute, and allows the same through the style object.
    if (name === "style") node.style.cssText = fresh.style.cssText;
    else node.setAttribute(name, value);
  }
  node.onclick = fresh.onclick;
  reconcile(node, [...fresh.childNodes]);
}

export const icon = (name, place = {}) =>
  svg("svg.icon", { viewBox: "0 0 24 24", "aria-hidden": "true", ...place }, svg("path", { d: ICONS[name] }));
export const badge = (tone, symbol, text) => h(`span.badge.${tone}`, symbol && icon(symbol), text);
export const simulatedBadge = () => badge("simulated", null, "Simulated");
export const notice = (tone, symbol, ...parts) => h(`div.notice.${tone}`, icon(symbol), h("div", parts));
export const field = (text, input) => h("label", text, input);
export const button = (text, onclick, ...rest) => h("button", { type: "button", onclick, "data-key": text }, rest, text);
export const tile = (title, value, ...notes) => h("div.card", h("h2", title), h("p.big", value), notes);

/** Pairs of a name and a value. Those without a value are left out. */
export const facts = (...pairs) =>
  h("dl.facts", pairs.filter((pair) => pair?.[1]).map(([name, value]) => h("div", h("dt", name), h("dd", value))));

/** A bar that repeats figures given in words beside it. The hatched part reaches to `ghost`. */
export function meter(tone, share, ghost = 0) {
  const width = (part) => ({ style: { width: `${(100 * Math.min(1, Math.max(0, part || 0))).toFixed(1)}%` } });
  return h(`div.meter.${tone}`, { "aria-hidden": "true" }, h("div.ghost", width(ghost)), h("div", width(share)));
}

/** Each column is [heading, cell of a row, class]. */
export function table(label, columns, rows, emptyText, keyOf = () => null) {
  if (!rows.length) return h("p.empty", emptyText);
  const cells = (row) => columns.map(([, cell, kind]) => h("td", { class: kind }, cell(row)));
  return h("div.scroll", { role: "region", "aria-label": label, tabindex: 0 },
    h("table",
      h("thead", h("tr", columns.map(([heading, , kind]) => h("th", { class: kind, scope: "col" }, heading)))),
      h("tbody", rows.map((row) => h("tr", { "data-key": keyOf(row) }, cells(row))))));
}

const toastBox = h("div.toast", { role: "status" });
let toastTimer;

export function toast(text, failed = false) {
  // A modal dialog covers, and silences, everything outside it.
  (document.querySelector("dialog[open]") ?? document.body).append(toastBox);
  show(toastBox, notice(failed ? "bad" : "good", failed ? "alert" : "check", text));
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => show(toastBox), failed ? 8000 : 3500);
}
