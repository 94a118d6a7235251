// A place for one figure. plotly.js is large, so it loads while the banner already works.

import { element } from "./dom.js";
import "./plot-theme.js";

const RETRY_MS = 2000;

const plotlyLoaded = new Promise(function load(resolve) {
  const script = element("script", { src: "page/plotly.js", onload: resolve });
  script.onerror = () => {
    script.remove();
    setTimeout(load, RETRY_MS, resolve);
  };
  document.head.append(script);
});

export function plot(holder) {
  const canvas = element("div");
  let [shown, revision, dragged, stopped] = ["", 0, false, false];
  holder.replaceChildren(canvas);
  holder.role = "figure";
  holder.dataset.note = "Loading";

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

  async function draw(figure) {
    await plotlyLoaded;
    if (stopped || dragged) return;
    if (figure.error) {
      holder.dataset.note = `Not up to date: ${figure.error}`;
      return;
    }
    delete holder.dataset.note;
    figure.layout.uirevision += `/${revision}`;
    if (shown !== (shown = JSON.stringify(figure))) await StreamerFigures.draw(canvas, figure);
  }

  function stop() {
    stopped = true;
    canvas.remove();
  }

  return { draw, stop, forgetZoom: () => (revision += 1) };
}
