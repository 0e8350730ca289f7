// Calls to the daemon. Paths are relative, so that a reverse proxy may serve the pages under any prefix.

const TIMEOUT_MS = 15000;

export class ApiError extends Error {
  /** `status` is 0 when nothing answered. */
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

export async function send(token, method, path, body, timeoutMs = TIMEOUT_MS) {
  const headers = { Authorization: `Bearer ${token}` };
  if (body !== undefined) headers["Content-Type"] = "application/json";
  const options = { method, headers, body: JSON.stringify(body), cache: "no-store", signal: AbortSignal.timeout(timeoutMs) };
  const response = await fetch(path, options).catch(() => {
    throw new ApiError(0, "There is no connection.");
  });
  if (response.ok) return response;
  const { detail = `error ${response.status}` } = await response.json().catch(() => ({}));
  const text = Array.isArray(detail) ? detail.map((one) => `${one.loc.at(-1)}: ${one.msg}`).join("; ") : sentence(detail);
  throw new ApiError(response.status, text);
}

export async function call(token, method, path, body) {
  const response = await send(token, method, path, body);
  return response.status === 204 ? null : response.json();
}

export const sentence = (text) => `${text[0].toUpperCase()}${text.slice(1)}.`;

/** Run `job` again and again while the page is visible, never two at once. Returns a way to run it now. */
export function repeat(job, periodMs) {
  let wake = () => {};
  let asked = false;
  const now = () => {
    asked = true;
    wake();
  };
  document.addEventListener("visibilitychange", now);
  (async () => {
    for (;;) {
      asked = false;
      if (!document.hidden) await job().catch(console.error);
      if (!asked) await new Promise((resolve) => setTimeout((wake = resolve), periodMs));
    }
  })();
  return now;
}

/** Survives a reload where the browser allows storage, and lasts for the page's life where it does not. */
export function stored(name, page = location.pathname) {
  const key = `stationd ${page} ${name}`;
  let value = null;
  const attempt = (use) => {
    try {
      use(localStorage);
    } catch {}
  };
  attempt((storage) => (value = storage.getItem(key)));
  return {
    get: () => value,
    set(text) {
      value = text;
      attempt((storage) => (text === null ? storage.removeItem(key) : storage.setItem(key, text)));
    },
  };
}
