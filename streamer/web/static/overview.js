// Every cell at once: a few with their plots, or many as small tiles with trouble first.

import { poll, url } from "./api.js";
import { byId, element, keyedList, setText } from "./dom.js";
import { counted } from "./format.js";
import { plot } from "./plot.js";
import { tile, toneOf } from "./tile.js";

const MOST_WITH_PLOTS = 6;
const MOST_LARGE = 24;
const URGENCY = { alarm: 0, warning: 1, idle: 2, ok: 2 };
const PLOTS = { rate: "Rate over 6 h", spectrum: "Spectrum of 6 h" };

let size = "";

function card({ channel }) {
  const { node: head, update } = tile(channel);
  const node = element("article", { className: "card" }, head);
  const plots = Object.entries(size === "few" ? PLOTS : {}).map(([name, ariaLabel]) => {
    const figure = plot(node.appendChild(element("div", { className: "plot", ariaLabel })));
    const address = url(`page/figure/${name}`, { channel, span: 21_600 });
    return [figure, poll(() => address, 5000, figure.draw)];
  });
  return { node, update, remove: () => plots.flat().forEach((part) => part.stop()) };
}

const show = keyedList(byId("tiles"), (cell) => `${size} ${cell.channel}`, card);

function update({ channels }) {
  const count = channels.length;
  size = count <= MOST_WITH_PLOTS ? "few" : count <= MOST_LARGE ? "some" : "many";
  byId("tiles").className = size;
  byId("finder").hidden = size !== "many";
  const urgency = (cell) => URGENCY[toneOf(cell)];
  const wanted = byId("filter").value.toLowerCase();
  const least = byId("troubled").checked ? URGENCY.warning : URGENCY.ok;
  const cells = channels.filter(
    (cell) => cell.channel.toLowerCase().includes(wanted) && urgency(cell) <= least,
  );
  if (size === "many") cells.sort((one, other) => urgency(one) - urgency(other));
  show(cells);
  setText(byId("shown"), `${cells.length} of ${counted(count, "cell")}`);
}

export const openOverview = () => ({ update, close: () => show([]) });
