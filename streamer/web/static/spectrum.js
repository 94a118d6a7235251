// A cell's spectrum with its binning, cuts and labels.

import { go, route } from "./address.js";
import { poll, url } from "./api.js";
import { askForLine } from "./calibration.js";
import { byId, offer } from "./dom.js";
import { limits } from "./range.js";

const FIELDS = ["low", "top", "width", "flagged", "pileup", "coincident", "label"];

function chosen() {
  const fields = Object.fromEntries(FIELDS.map((name) => [name, byId(name).value]));
  return { ...fields, minus: byId("subtract").checked ? byId("versus").value : "" };
}

export function openSpectrum(ranged, panel) {
  const asked = () => {
    const shared = { ...ranged(), ...chosen() };
    byId("spectrum-csv").href = url("api/spectrum.csv", shared);
    const looks = { log: byId("log").checked, per_day: byId("per-day").checked };
    return { ...shared, ...looks, versus: byId("versus").value, overlay: byId("overlay").value };
  };
  const figure = panel("spectrum", asked, { onPoint: (energy) => askForLine(ranged(), energy) });
  let marks = [];
  const labels = poll(() => url("api/marks", { channel: ranged().channel }), () => 30_000, (body) => {
    marks = body.marks ?? marks;
    const names = [...new Set(marks.map((mark) => mark.label))];
    offer(byId("label"), "any", names);
    offer(byId("versus"), "none", names);
  });

  byId("spectrum-controls").onchange = ({ target }) => {
    // A label's periods may lie before the range, which would leave its spectrum empty.
    const isLabel = ["label", "versus"].includes(target.id);
    const isBefore = (mark) => mark.label === target.value && mark.since < limits().since;
    if (isLabel && route().range.span && marks.some(isBefore)) go({ range: { all: true } });
    else figure.follow();
  };
  byId("spectrum-svg").onclick = () => figure.saveSvg(`spectrum-${ranged().channel}`);
  byId("calibrate").onclick = () => askForLine(ranged(), null);
  return {
    follow: figure.follow,
    refresh: () => [figure, labels].forEach((part) => part.refresh()),
    stop: () => [figure, labels].forEach((part) => part.stop()),
  };
}
