// The table of the range's newest peaks, and the dialog that shows one with its fit.

import { request, url } from "./api.js";
import { byId, element, keyedList } from "./dom.js";
import { dateTime, measured, number } from "./format.js";
import { plot } from "./plot.js";
import { openPeak } from "./range.js";

const energy = (peak) => `${measured(peak.energy, peak.energy_error)} ${peak.unit}`;
const SHAPE_FIGURES = { chi2: "χ²/dof", rise_ratio: "rise ratio", decay_ratio: "decay ratio" };
const shapeFields = Object.keys(SHAPE_FIGURES);

async function showPulse(peak) {
  const { channel, timestamp: at } = peak;
  byId("pulse-title").textContent = `${energy(peak)} in ${channel} at ${dateTime(at)}`;
  byId("pulse-figures").textContent = shapeFields
    .filter((name) => peak[name] !== null)
    .map((name) => `${SHAPE_FIGURES[name]} ${number(peak[name])}`)
    .join(", ");
  const figure = plot(byId("pulse"));
  byId("pulse-dialog").onclose = figure.stop;
  byId("pulse-dialog").showModal();
  const answer = request(url("page/figure/pulse", { channel, at }));
  figure.draw(await answer.catch((error) => ({ error: error.message })));
}

function row(peak) {
  const closeUp = element("button", {}, "Close-up");
  const node = element(
    "tr",
    { onclick: ({ target }) => (target === closeUp ? showPulse(peak) : openPeak(peak.timestamp)) },
    element("td", {}, element("button", { title: "Open this moment" }, dateTime(peak.timestamp))),
    element("td", { className: "number" }, energy(peak)),
    element("td", { className: "number spare" }, `${number(peak.significance)} σ`),
    ...shapeFields.map((name) => element("td", { className: "number extra" }, number(peak[name]))),
    element("td", {}, `${peak.pileup ? "pile-up " : ""}${peak.flags}`),
    element("td", {}, closeUp),
  );
  return { node };
}

export const showPeaks = keyedList(byId("peaks"), (peak) => `${peak.id} ${energy(peak)}`, row);
