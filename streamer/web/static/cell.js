// One cell: its live trace, and the panels that come from the store.

import { poll, url } from "./api.js";
import { byId } from "./dom.js";
import { listen } from "./live.js";
import { showPeaks } from "./peaks.js";
import { plot } from "./plot.js";
import { tile } from "./tile.js";

const REFRESH_MS = 5000;
const value = (id) => byId(id).value;

function openTrace(channel) {
  const figure = plot(byId("trace"));
  const pause = byId("pause");
  let feed = null;

  function connect() {
    feed?.stop();
    const address = url("page/live/trace", { channel, span: value("trace-span") });
    const watched = pause.ariaPressed !== "true" && !document.hidden;
    feed = watched ? listen(address, figure.draw) : null;
  }

  pause.ariaPressed = "false";
  pause.onclick = () => {
    pause.ariaPressed = String(pause.ariaPressed !== "true");
    connect();
  };
  byId("trace-span").onchange = () => {
    pause.ariaPressed = "false";
    figure.forgetZoom();
    connect();
  };
  document.onvisibilitychange = connect;
  connect();
  return {
    stop() {
      document.onvisibilitychange = null;
      feed?.stop();
      figure.stop();
    },
  };
}

function openPanel(name, parameters, controls = []) {
  const figure = plot(byId(name));
  const data = poll(() => url(`page/figure/${name}`, parameters()), REFRESH_MS, figure.draw);
  const listening = new AbortController();
  const change = () => {
    figure.forgetZoom();
    data.refresh();
  };
  for (const id of controls) {
    byId(id).addEventListener("change", change, { signal: listening.signal });
  }
  return {
    refresh: data.refresh,
    stop() {
      listening.abort();
      data.stop();
      figure.stop();
    },
  };
}

export function openCell(channel) {
  const head = tile(channel);
  const select = byId("overlay");
  byId("cell-head").replaceChildren(head.node);
  select.replaceChildren(new Option("no other", ""));
  const binning = () => ({ channel, span: value("spectrum-span"), top: value("top") });
  const spectrum = () => {
    byId("spectrum-csv").href = url("api/spectrum.csv", binning());
    return { ...binning(), overlay: select.value, log: byId("log").checked };
  };
  const history = () => ({ channel, span: value("history-span") });
  byId("peaks-csv").href = url("api/peaks.csv", { channel });
  showPeaks([]);

  const peaks = url("api/peaks", { channel });
  const ofPeaks = [
    poll(() => peaks, REFRESH_MS, (body) => body.error || showPeaks(body.peaks)),
    openPanel("spectrum", spectrum, ["spectrum-span", "top", "overlay", "log"]),
    openPanel("rate", history, ["history-span"]),
    openPanel("energy", history, ["history-span"]),
    openPanel("shape-energy", history, ["history-span"]),
  ];
  const others = [
    openTrace(channel),
    ...["noise", "shape"].map((name) => openPanel(name, () => ({ channel }))),
  ];
  let count = null;

  function update({ channels }) {
    const names = channels.map((cell) => cell.channel).filter((name) => name !== channel);
    if (select.length !== names.length + 1) {
      const chosen = select.value;
      select.length = 1;
      select.append(...names.map((name) => new Option(name, name, false, name === chosen)));
    }
    const own = channels.find((cell) => cell.channel === channel);
    if (!own) return;
    head.update(own);
    if (count !== null && count !== own.peaks) for (const panel of ofPeaks) panel.refresh();
    count = own.peaks;
  }

  return { update, close: () => [...ofPeaks, ...others].forEach((part) => part.stop()) };
}
