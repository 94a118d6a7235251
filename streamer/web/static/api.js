// Requests to the monitor. Addresses are relative, so a proxy may serve the page under a path.

export function url(path, parameters = {}) {
  const given = Object.entries(parameters).filter(([, value]) => value !== "");
  return `${path}?${new URLSearchParams(given)}`;
}

export async function request(address, options = {}) {
  const response = await fetch(address, { signal: AbortSignal.timeout(20_000), ...options });
  const body = await response.json();
  if (!response.ok) throw Object.assign(new Error(body.message), { status: response.status });
  return body;
}

// Keeps `show` supplied from `address()`, one request at a time. `refresh` asks again soon.
export function poll(address, everyMs, show) {
  let timer = null;
  let busy = false;
  let again = false;
  let stopped = false;

  async function refresh() {
    again = busy;
    if (busy || stopped) return;
    clearTimeout(timer);
    if (!document.hidden) {
      busy = true;
      const body = await request(address()).catch((error) => ({ error: error.message }));
      busy = false;
      if (!stopped) show(body);
    }
    timer = setTimeout(refresh, again ? 300 : everyMs);
  }

  refresh();
  return { refresh, stop: () => (stopped = true) };
}
