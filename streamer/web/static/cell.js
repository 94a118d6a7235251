// One channel: its plots, which all show the time range in the address.

import { go, momentOfEvent, parameters, route } from "./address.js";
import { poll, url } from "./api.js";
import { byId, element, keyedList, offer, setText } from "./dom.js";
import { duration } from "./format.js";
import { listen } from "./live.js";
import { showPeaks } from "./peaks.js";
import { plot } from "./plot.js";
import { noteDecay, noteShown, openPeak, showRange, zoomOut } from "./range.js";
import { openSpectrum } from "./spectrum.js";
import { tile } from "./tile.js";

const DAY_S = 86_400;
// The monitor pushes up to so many of the newest seconds, or else an excerpt.
const [LONGEST_PUSHED_S, EXCERPT_S] = [800, 300];
// So many slow channels are drawn without being asked for.
const MOST_SLOW_UNASKED = 3;
const MOST_BESIDE = 6;

const ON_TIME_AXIS = {
  onPoint: (time, isPeak) => (isPeak ? openPeak(time) : go({ range: momentOfEvent(time) })),
  onRange: (range) => go({ range }),
  onZoomOut: zoomOut,
};

const isRecent = () => route().range.span <= DAY_S;
const refreshMs = () => (isRecent() ? 5000 : 60_000);

function panel(name, asked, handlers = {}, onFigure = () => {}) {
  const figure = plot(byId(name), handlers);
  const data = poll(() => url(`page/figure/${name}`, asked()), refreshMs, (body) => {
    if (!body.error) onFigure(body.layout.meta);
    return figure.draw(body);
  });
  return {
    ...figure,
    refresh: data.refresh,
    follow() {
      figure.forgetZoom();
      data.refresh(true);
    },
    stop: () => [data, figure].forEach((part) => part.stop()),
  };
}

// A range that follows the data is pushed, and a fixed one comes from the store.
function openTrace(channel) {
  const onPoint = (time, isPeak) => isPeak && openPeak(time);
  const figure = plot(byId("trace"), { ...ON_TIME_AXIS, onPoint });
  let source = null;

  function draw(body) {
    const { range } = route();
    const { time, excerpt } = body.layout?.meta ?? {};
    const isCut = !("since" in range || range.span <= LONGEST_PUSHED_S);
    const part = excerpt ? `the middle ${duration(excerpt)}` : `the last ${duration(EXCERPT_S)}`;
    setText(byId("trace-note"), excerpt || isCut ? `${part} of the range` : "");
    if (time && !("since" in range)) noteShown({ until: time.last });
    return figure.draw(body);
  }

  function follow() {
    const { range } = route();
    source?.stop();
    figure.forgetZoom();
    const span = range.span <= LONGEST_PUSHED_S ? range.span : EXCERPT_S;
    if ("since" in range) {
      source = poll(() => url("page/figure/trace", { channel, ...range }), refreshMs, draw);
    } else {
      source = document.hidden ? null : listen(url("page/live/trace", { channel, span }), draw);
    }
  }

  document.onvisibilitychange = follow;
  follow();
  return {
    follow,
    refresh: () => source?.refresh?.(),
    stop() {
      document.onvisibilitychange = null;
      source?.stop();
      figure.stop();
    },
  };
}

function chip(name) {
  const remove = () => go({ beside: route().beside.filter((other) => other !== name) });
  return { node: element("button", { onclick: remove, title: "Take out" }, `${name} ✕`) };
}

const showChips = keyedList(byId("beside"), (name) => name, chip);
byId("add-beside").onchange = ({ target }) => {
  go({ beside: [...route().beside, target.value].slice(-MOST_BESIDE) });
  target.value = "";
};

function openPanels(channel, isSlow, slowNames) {
  const ranged = () => ({ channel, ...parameters(route().range) });
  const slowBeside = () => {
    const chosen = route().beside.filter((name) => slowNames.includes(name));
    return chosen.length || isSlow ? chosen : slowNames.slice(0, MOST_SLOW_UNASKED);
  };
  const noteTrend = ({ time }) =>
    time && noteShown({ since: time.first, ...(isSlow && { until: time.last }) });
  const trend = () => {
    byId("trend-csv").href = url("api/trend.csv", ranged());
    return { ...ranged(), beside: slowBeside() };
  };
  if (isSlow) return { ofPeaks: [], others: [panel("trend", trend, ON_TIME_AXIS, noteTrend)] };

  const trace = openTrace(channel);
  const peaks = poll(
    () => {
      byId("peaks-csv").href = url("api/peaks.csv", { ...ranged(), recalibrated: true });
      return url("api/peaks", { ...ranged(), recalibrated: true });
    },
    refreshMs,
    (body) => body.error || showPeaks(body.peaks),
  );
  const ofPeaks = [
    { ...peaks, follow: () => peaks.refresh(true) },
    openSpectrum(ranged, panel),
    panel("rate", ranged, ON_TIME_AXIS),
    panel("energy", ranged, ON_TIME_AXIS),
  ];
  const others = [
    trace,
    panel("trend", trend, ON_TIME_AXIS, noteTrend),
    panel("shape-energy", ranged),
    ...["noise", "shape"].map((name) => panel(name, () => ({ channel }))),
  ];
  return { ofPeaks, others };
}

export function openCell(channel) {
  const head = tile(channel);
  let [parts, kinds, cells, count, slowNames] = [{ ofPeaks: [], others: [] }, "", null, null, []];
  const every = () => [...parts.ofPeaks, ...parts.others, ...(cells ? [cells] : [])];
  const refresh = () => every().forEach((part) => part.refresh());
  byId("cell-head").replaceChildren(head.node);
  showPeaks([]);
  addEventListener("streamer-changed", refresh);

  function showBeside() {
    const { beside } = route();
    showChips(beside);
    const isWanted = !slowNames.includes(channel) && beside.some((name) => !slowNames.includes(name));
    byId("cells-card").hidden = !isWanted;
    if (isWanted && !cells) {
      const asked = () => ({ channel, ...parameters(route().range), beside: route().beside });
      cells = panel("cells", asked, ON_TIME_AXIS);
    } else if (!isWanted) {
      cells?.stop();
      cells = null;
    }
  }

  function follow() {
    showRange();
    if (!kinds) return;
    every().forEach((part) => part.follow());
    showBeside();
  }

  function update({ channels, rate_span: rateSpan }) {
    const others = channels.filter((cell) => cell.channel !== channel);
    const named = (some) => some.map((cell) => cell.channel);
    slowNames = named(channels.filter((cell) => cell.kind === "slow"));
    offer(byId("add-beside"), "Add a channel", named(others));
    offer(byId("overlay"), "no other", named(others.filter((cell) => cell.kind !== "slow")));
    // Which plots there are depends on the slow channels, which a reload can change.
    if (kinds !== (kinds = JSON.stringify(slowNames))) {
      [...parts.ofPeaks, ...parts.others].forEach((part) => part.stop());
      byId("cell").classList.toggle("slow", slowNames.includes(channel));
      parts = openPanels(channel, slowNames.includes(channel), slowNames);
      showBeside();
    }
    const own = channels.find((cell) => cell.channel === channel);
    if (!own) return;
    head.update(own, rateSpan);
    noteDecay(own.decay);
    byId("cell").dataset.gainFrom = own.gain_from;
    const isNews = count !== null && count !== own.peaks;
    if (isNews && isRecent()) parts.ofPeaks.forEach((part) => part.refresh());
    count = own.peaks;
  }

  function close() {
    removeEventListener("streamer-changed", refresh);
    every().forEach((part) => part.stop());
  }

  showRange();
  return { update, follow, close };
}
