// Chooses the view from the address, and hands each pushed overview to it.

import "./theme.js";
import "./sound.js";
import { showAlarms } from "./alarms.js";
import { showLoss, showVerdict } from "./banner.js";
import { openCell } from "./cell.js";
import { byId } from "./dom.js";
import { openHistory } from "./history.js";
import { listen } from "./live.js";
import { openOverview } from "./overview.js";

const VIEWS = { overview: openOverview, cell: openCell, alarms: openHistory };

let latest = null;
let route = null;
let open = null;

function redraw() {
  if (!latest) return;
  showAlarms(latest, route);
  open.update(latest);
}

function navigate() {
  const asked = new URLSearchParams(location.hash.slice(1));
  const view = ["cell", "alarms"].find((name) => asked.has(name)) ?? "overview";
  route = { view, channel: asked.get("cell") };
  open?.close();
  for (const name in VIEWS) byId(name).hidden = name !== view;
  for (const link of document.querySelectorAll("nav a")) {
    link.ariaCurrent = link.hash === location.hash ? "page" : null;
  }
  open = VIEWS[view](route.channel);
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
navigate();
listen("page/live/overview", receive, showLoss);
