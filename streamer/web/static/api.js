// Requests to the monitor. Addresses are relative, so a proxy may serve the page under a path.

// A list becomes a repeated parameter, and an empty value is left out.
export function url(path, parameters = {}) {
  const given = Object.entries(parameters)
    .flatMap(([name, value]) => [value].flat().map((one) => [name, one]))
    .filter(([, value]) => value !== "");
  return `${path}?${new URLSearchParams(given)}`;
}

export async function request(address, options = {}) {
  const response = await fetch(address, { signal: AbortSignal.timeout(20_000), ...options });
  const body = await response.json();
  if (!response.ok) throw Object.assign(new Error(body.message), { status: response.status });
  return body;
}

// Keeps `show` supplied from `address()`, one request at a time. `refresh` asks again soon, and
// `refresh(true)` at once, since the address has changed.
export function poll(address, everyMs, show) {
  let timer = null;
  let busy = false;
  let againMs = null;
  let stopped = false;

  async function refresh(atOnce = false) {
    againMs = busy ? (atOnce ? 0 : (againMs ?? 300)) : null;
    if (busy || stopped) return;
    clearTimeout(timer);
    if (document.hidden) {
      againMs = 1000;
    } else {
      busy = true;
      const failure = ({ message, status }) => ({ error: message, status });
      const body = await request(address()).catch(failure);
      busy = false;
      if (!stopped && againMs !== 0) show(body);
      if (body.error) againMs ??= 5000;
    }
    timer = setTimeout(refresh, againMs ?? everyMs());
  }

  refresh();
  return { refresh, stop: () => (stopped = true) };
}
