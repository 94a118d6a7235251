// Chooses the view from the address, and hands each pushed overview to it.

import "./theme.js";
import "./sound.js";
import { route } from "./address.js";
import { showAlarms } from "./alarms.js";
import { showLoss, showVerdict } from "./banner.js";
import { openCell } from "./cell.js";
import { byId } from "./dom.js";
import { openHistory } from "./history.js";
import { listen } from "./live.js";
import { openRuns, showOpenMarks } from "./marks.js";
import { openOverview } from "./overview.js";

const VIEWS = { overview: openOverview, cell: openCell, alarms: openHistory, runs: openRuns };

let latest = null;
let shown = null;
let open = null;

function redraw() {
  if (!latest) return;
  showAlarms(latest, shown);
  showOpenMarks(latest);
  open.update(latest);
}

function navigate() {
  const [before, { view, channel }] = [shown, (shown = route())];
  if (view === "cell" && before?.channel === channel) return open.follow();
  open?.close();
  for (const part of document.querySelectorAll("[data-view]")) part.hidden = part.dataset.view !== view;
  for (const link of document.querySelectorAll("nav a")) {
    link.ariaCurrent = link.hash === location.hash ? "page" : null;
  }
  open = VIEWS[view](channel);
  scrollTo(0, 0);
  redraw();
}

function receive(overview) {
  latest = overview;
  showVerdict(overview);
  redraw();
}

addEventListener("hashchange", navigate);
byId("finder").oninput = redraw;
for (const button of document.querySelectorAll("dialog .close")) {
  button.onclick = () => button.closest("dialog").close();
}
// The range bar sticks just below the banner, whose height changes with its text.
new ResizeObserver(([{ target }]) =>
  document.body.style.setProperty("--banner", `${target.offsetHeight}px`),
).observe(byId("banner"));
navigate();
listen("page/live/overview", receive, showLoss);
