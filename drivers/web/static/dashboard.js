// The frame of a dashboard: signing in, tabs, and feeding `api/status` to its panels.
//
// A panel is a file in panels/ whose default export is {tab, title, span, mount}. `mount(body, app)` runs when its
// tab is first shown, builds any forms once, and may return a function that is given each new status.
// Without a `title` it gets no card around it. `span` is its width in twelfths.

import { call, repeat, send, stored } from "./api.js";
import { badge, button, field, h, notice, show, simulatedBadge, toast } from "./dom.js";
import { clock, follow } from "./format.js";

const STATUS_MS = 1000;
const token = stored("token");

/** A fragment never reaches a server's logs. It is removed at once, so that it stays out of bookmarks too. */
function takeToken() {
  const [, given] = location.hash.match(/^#token=(.+)/) ?? [];
  if (!given) return;
  history.replaceState(null, "", location.pathname);
  token.set(decodeURIComponent(given));
}

function signInForm(onToken) {
  const input = h("input", { type: "password", required: true, autocomplete: "current-password", pattern: "[ -~]+" });
  const problem = h("div", { role: "alert" });
  const onsubmit = (event) => {
    event.preventDefault();
    onToken(input.value.trim());
    input.value = "";
  };
  const form = h("main.narrow", { hidden: true }, h("form.card.stack", { onsubmit },
    h("h2", "Sign in"),
    h("p.muted", "The token is ", h("code", "http.token"), " in the settings, or else the file ", h("code", "token"), " in the data directory."),
    field("Token", input), problem, h("button.primary", "Sign in")));
  form.ask = (text) => {
    show(problem, text && notice("bad", "alert", text));
    form.hidden = false;
    input.focus();
  };
  return form;
}

export async function startDashboard(nameOf, names) {
  takeToken();
  const panels = await Promise.all(names.map(async (name) => ({ ...(await import(`./panels/${name}.js`)).default })));
  const tabs = [...new Set(panels.map((panel) => panel.tab))];
  const slug = (tab) => `#${tab.toLowerCase().replaceAll(" ", "-")}`;
  const current = () => tabs.find((tab) => slug(tab) === location.hash) ?? tabs[0];
  const bar = h("div"), trouble = h("div", { role: "alert" }), grid = h("div.panels");
  const main = h("main.stack", { hidden: true }, trouble, grid);
  const form = signInForm((given) => {
    token.set(given);
    refresh();
  });
  document.body.append(h("header.bar", bar), form, main);
  const watchers = [];
  let status = null, problem = null;

  const app = {
    call: (...request) => call(token.get(), ...request),
    /** Do something, and say how it went. `done` is a text, or makes one from the answer. Returns whether it worked. */
    async act(done, ...request) {
      try {
        const answer = await app.call(...request);
        toast(done.call ? done(answer) : done);
        return true;
      } catch (error) {
        toast(error.message, true);
        return false;
      } finally {
        refreshAll();
      }
    },
    async download(path, name) {
      try {
        const response = await send(token.get(), "GET", path, undefined, 600000);
        const href = URL.createObjectURL(await response.blob());
        h("a", { href, download: name }).click();
        setTimeout(() => URL.revokeObjectURL(href), 60000);
      } catch (error) {
        toast(error.message, true);
      }
    },
  };

  function mount(panel) {
    const body = h("div.stack");
    panel.root = h("section", { class: panel.title && "card stack", style: { "--span": panel.span ?? 12 } }, panel.title && h("h2", panel.title), body);
    grid.append(panel.root);
    /** Fetch `path` while the panel's tab is shown, and after each action. It may be a function that gives the path. */
    const watch = (path, periodMs, use) => {
      const job = async () => status && !problem && panel.tab === current() && use(await app.call("GET", path.call ? path() : path), status);
      const again = repeat(job, periodMs);
      watchers.push(again);
      return again;
    };
    panel.update = panel.mount(body, { ...app, watch, status: () => status });
  }

  function render() {
    const name = status ? nameOf(status) : "stationd";
    document.title = status ? `${name}${status.simulated ? " (simulated)" : ""} · stationd` : name;
    show(bar,
      h("div.brand", h("img", { src: "static/logo.svg", alt: "", width: 26, height: 26 }), h("h1", name), status?.simulated && simulatedBadge()),
      status && [
        h("nav", { "aria-label": "Sections" }, tabs.length > 1 && tabs.map((tab) => h("a", { href: slug(tab), "aria-current": tab === current() && "page" }, tab))),
        problem ? badge("bad", "cross", "Not live") : h("span.muted.small", { title: status.timezone }, clock(status.time)),
        button("Sign out", signOut, { class: "plain" }),
      ]);
    show(trouble, problem && notice("bad", "alert", `${problem} Trying again.`, status && ` What you see is from ${clock(status.time)}.`));
    trouble.hidden = !problem;
    main.hidden = !status && !problem;
    main.classList.toggle("stale", Boolean(problem));
    for (const panel of status ? panels : []) {
      const shown = panel.tab === current();
      if (shown && !panel.root) mount(panel);
      if (panel.root) panel.root.hidden = !shown;
      if (shown) panel.update?.(status);
    }
  }

  function signOut() {
    token.set(null);
    location.reload();
  }

  async function poll() {
    if (token.get() === null) return;
    try {
      status = await app.call("GET", "api/status");
      follow(status);
      problem = null;
      form.hidden = true;
    } catch (error) {
      const refused = error.status === 401 || (error.status === 429 && !form.hidden);
      problem = refused ? null : error.message;
      if (refused) {
        token.set((status = null));
        document.querySelector("dialog[open]")?.close();
        form.ask(error.status === 401 ? "That token is not valid." : error.message);
      }
    }
    render();
  }

  const refresh = repeat(poll, STATUS_MS);
  const refreshAll = () => [refresh, ...watchers].forEach((again) => again());
  addEventListener("hashchange", () => {
    takeToken();
    render();
    refreshAll();
  });
  render();
  if (token.get() === null) form.ask();
}
