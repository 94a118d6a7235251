// Every channel at once: a few cells with their plots, or many as small tiles with trouble first.

import { cellLink, momentOfEvent } from "./address.js";
import { poll, url } from "./api.js";
import { byId, element, keyedList, setText } from "./dom.js";
import { counted } from "./format.js";
import { plot } from "./plot.js";
import { tile, toneOf } from "./tile.js";

const MOST_WITH_PLOTS = 6;
const MOST_LARGE = 24;
const URGENCY = { alarm: 0, warning: 1, ended: 2, idle: 3, ok: 3 };
const PLOTS = { rate: "Rate over 6 h", spectrum: "Spectrum of 6 h" };

let [size, rateSpan] = ["", null];

function card({ channel, kind }) {
  const { node: head, update } = tile(channel);
  const node = element("article", { className: "card" }, head);
  const hasPlots = size === "few" && kind !== "slow";
  const plots = Object.entries(hasPlots ? PLOTS : {}).map(([name, ariaLabel]) => {
    const onPoint = (time) => (location.hash = cellLink(channel, momentOfEvent(time)));
    const holder = node.appendChild(element("div", { className: "plot", ariaLabel }));
    const figure = plot(holder, name === "rate" ? { onPoint } : {});
    const address = url(`page/figure/${name}`, { channel, span: 21_600 });
    return [figure, poll(() => address, () => 5000, figure.draw)];
  });
  return {
    node,
    update: (cell) => update(cell, rateSpan),
    remove: () => plots.flat().forEach((part) => part.stop()),
  };
}

const showCells = keyedList(byId("tiles"), (cell) => `${size} ${cell.channel}`, card);
const showSlow = keyedList(byId("slow-tiles"), (cell) => cell.channel, card);

function update({ channels, rate_span: span }) {
  const isSlow = (cell) => cell.kind === "slow";
  const count = channels.length - channels.filter(isSlow).length;
  [size, rateSpan] = [count <= MOST_WITH_PLOTS ? "few" : count <= MOST_LARGE ? "some" : "many", span];
  byId("tiles").className = size;
  byId("finder").hidden = size !== "many";
  const urgency = (cell) => URGENCY[toneOf(cell)];
  const wanted = byId("filter").value.toLowerCase();
  const least = byId("troubled").checked ? URGENCY.ended : URGENCY.ok;
  const found = channels.filter(
    (cell) => `${cell.channel} ${cell.label}`.toLowerCase().includes(wanted) && urgency(cell) <= least,
  );
  const cells = found.filter((cell) => !isSlow(cell));
  if (size === "many") cells.sort((one, other) => urgency(one) - urgency(other));
  showCells(cells);
  showSlow(found.filter(isSlow));
  setText(byId("shown"), `${cells.length} of ${counted(count, "cell")}`);
}

export const openOverview = () => ({ update, close: () => [showCells, showSlow].forEach((show) => show([])) });
