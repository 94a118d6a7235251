// The view, the cell and the time range, as the address holds them.
// A range is { span }, which follows the newest data, { since, until }, or { all: true }.

const USUAL_RANGE = { span: 21_600 };
const VIEWS = ["cell", "alarms", "runs"];

function rangeOf(asked) {
  const [since, until, span] = ["since", "until", "span"].map((key) => parseFloat(asked.get(key)));
  if (since < until) return { since, until };
  if (asked.has("all")) return { all: true };
  return span >= 1 ? { span } : USUAL_RANGE;
}

export function route() {
  const asked = new URLSearchParams(location.hash.slice(1));
  const view = VIEWS.find((name) => asked.has(name)) ?? "overview";
  return { view, channel: asked.get("cell"), range: rangeOf(asked), beside: asked.getAll("with") };
}

export function cellLink(channel, range = {}, beside = []) {
  const rounded = Object.entries(range).map(([key, value]) => [
    key,
    key === "all" ? "" : Number(value.toFixed(6)),
  ]);
  const pairs = [["cell", channel], ...rounded, ...beside.map((name) => ["with", name])];
  return `#${new URLSearchParams(pairs)}`;
}

// Changes a part of a cell's address, which leaves the way back in the browser's history.
export function go(changes) {
  const { channel, range, beside } = { ...route(), ...changes };
  location.hash = cellLink(channel, range, beside);
}

export const around = (time, halfWidth) => ({ since: time - halfWidth, until: time + halfWidth });

// An alarm or a point of a trend stands for some minutes, and a peak for ten decay times.
export const momentOfEvent = (time) => around(time, 300);
export const momentOfPeak = (time, decay) => around(time, 10 * (decay ?? 3));

// As the routes take it.
export const parameters = (range) => (range.all ? { since: -1e12 } : range);
