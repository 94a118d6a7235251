// Numbers, times and names as people read them.

export const isMonitor = (channel) => /^@monitor(-|$)/.test(channel);

export function number(value, digits = 3) {
  if (value === null) return "–";
  const size = Math.abs(value);
  if (size !== 0 && (size < 1e-3 || size >= 1e6)) return value.toExponential(digits - 1);
  return size >= 10 ** digits / 10 ? value.toFixed(0) : value.toPrecision(digits);
}

// The value keeps as many places as two digits of its error.
export function measured(value, error) {
  if (!value || !error) return number(value, 4);
  const decade = (x) => Math.floor(Math.log10(Math.abs(x)));
  const digits = Math.min(Math.max(decade(value) - decade(error) + 2, 2), 8);
  return `${number(value, digits)} ± ${number(error, 2)}`;
}

// In the browser's time zone, like the plots.
export function dateTime(unixS) {
  const date = new Date((unixS - 60 * new Date(unixS * 1000).getTimezoneOffset()) * 1000);
  return Number.isNaN(date.getTime()) ? "–" : date.toISOString().slice(0, 19).replace("T", " ");
}

// The monitor writes the times in its messages in UTC.
export const withLocalTimes = (message) =>
  message.replace(/(\d{4}-\d\d-\d\d) (\d\d:\d\d:\d\d) UTC/g, (_, day, time) =>
    dateTime(Date.parse(`${day}T${time}Z`) / 1000),
  );

// To and from a field of the type datetime-local. Null is an empty one.
export const toInput = (unixS) => (unixS === null ? "" : dateTime(unixS).replace(" ", "T"));
export const fromInput = ({ value }) => (value ? new Date(value).getTime() / 1000 : null);

export function duration(seconds) {
  if (seconds < 120) return `${Math.round(seconds)} s`;
  const isHours = seconds >= 7200 || seconds === 3600;
  return isHours ? `${Math.round(seconds / 3600)} h` : `${Math.round(seconds / 60)} min`;
}

export const counted = (count, thing) => `${count} ${thing}${count === 1 ? "" : "s"}`;
export const words = (name) => name.replaceAll("_", " ");
export const place = (channel) => (isMonitor(channel) ? "Monitor" : channel);
