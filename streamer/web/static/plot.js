// A place for one figure. plotly.js is large, so it loads while the banner already works.

import { element } from "./dom.js";
import { withLocalTimes } from "./format.js";
import "./plot-theme.js";

const RETRY_MS = 2000;

// As it loads, plotly.js adds a style sheet for maps, which the page's policy would refuse with
// an error in the console. Its own sheets come empty, and are let through.
document.head.appendChild = (node) =>
  node.matches("style") && node.textContent ? node : Node.prototype.appendChild.call(document.head, node);

const plotlyLoaded = new Promise(function load(resolve) {
  const script = element("script", { src: "page/plotly.js", onload: resolve });
  script.onerror = () => {
    script.remove();
    setTimeout(load, RETRY_MS, resolve);
  };
  document.head.append(script);
});

// From a position on a time axis, which plotly gives as a local date, to the feed's clock.
function feedTime(position, { perSecond, shifts = [] }) {
  const plain = typeof position === "string" ? new Date(asIso(position)).getTime() : position;
  const time = plain / perSecond;
  return time - (shifts.findLast(([from]) => from <= time)?.[1] ?? 0);
}

function asIso(date) {
  const [day, time = "00:00"] = date.split(" ");
  return `${day}T${time.includes(":") ? time : `${time}:00`}`;
}

// `onPoint(x, isPeak)` is told of a click, and `onRange` of a zoom. Times are the feed's.
export function plot(holder, { onPoint, onRange, onZoomOut } = {}) {
  const canvas = element("div");
  let [shown, revision, dragged, stopped, listening] = ["", 0, false, false, false];
  let latest = null;
  holder.replaceChildren(canvas);
  holder.role = "figure";
  holder.dataset.note = "Loading";
  holder.classList.toggle("clickable", Boolean(onPoint));

  // A redraw under the mouse would throw away the zoom that is being drawn.
  canvas.onpointerdown = () => {
    dragged = true;
    const ended = new AbortController();
    const end = () => {
      ended.abort();
      setTimeout(() => (dragged = false), 100);
    };
    for (const event of ["pointerup", "pointercancel", "blur"]) {
      addEventListener(event, end, { signal: ended.signal });
    }
  };

  // plotly follows only the window's size, but a plot also shrinks when another cell appears.
  const sizes = new ResizeObserver(() => canvas.offsetParent && Plotly.Plots.resize(canvas));

  function listen() {
    listening = true;
    sizes.observe(holder);
    canvas.on("plotly_click", ({ points }) => {
      // An overlay in another unit has an x axis of its own, whose positions mean nothing here.
      const { data, pointIndex } = points.find((point) => !point.data.xaxis) ?? {};
      if (!data) return;
      const [x, { time }] = [data.x[pointIndex], latest.layout.meta];
      onPoint?.(time ? feedTime(x, time) : x, "customdata" in data);
    });
    canvas.on("plotly_relayout", (change) => {
      const ends = change["xaxis.range"] ?? [0, 1].map((end) => change[`xaxis.range[${end}]`]);
      const { time } = latest.layout.meta;
      if (!time || ends.includes(undefined)) return;
      const [since, until] = ends.map((end) => feedTime(end, time));
      dragged = false;
      if (since < until) onRange?.({ since, until });
    });
    canvas.on("plotly_doubleclick", () => {
      dragged = false;
      onZoomOut?.();
    });
  }

  async function draw(figure) {
    await plotlyLoaded;
    if (stopped) return;
    if (dragged) {
      await new Promise((resume) => setTimeout(resume, 200));
      return draw(figure);
    }
    if (figure.error) {
      holder.dataset.note = figure.status === 400 ? figure.error : `Not up to date: ${figure.error}`;
      return;
    }
    delete holder.dataset.note;
    figure.layout.uirevision += `/${revision}`;
    for (const part of figure.data) if (part.name === "Alarms") part.text = part.text.map(withLocalTimes);
    if (shown === (shown = JSON.stringify(figure))) return;
    latest = figure;
    holder.style.setProperty("--rows", String(figure.layout.meta.rows ?? ""));
    await StreamerFigures.draw(canvas, figure);
    if (!listening) listen();
  }

  function stop() {
    stopped = true;
    sizes.disconnect();
    canvas.remove();
  }

  return {
    draw,
    stop,
    forgetZoom: () => (revision += 1),
    saveSvg: (filename) => latest && StreamerFigures.saveSvg(latest, filename),
  };
}
