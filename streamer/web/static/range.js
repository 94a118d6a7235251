// The bar that sets the time range of a cell's plots.

import { go, momentOfPeak, route } from "./address.js";
import { toast } from "./actions.js";
import { request, url } from "./api.js";
import { byId } from "./dom.js";
import { fromInput, toInput } from "./format.js";

const select = byId("range");
const inputs = [byId("since"), byId("until")];
// What the plots of a range that follows the data show just now.
let shown = { since: 0, until: 0 };
let decay = null;

export function limits() {
  const { range } = route();
  if ("since" in range) return range;
  return range.span ? { since: shown.until - range.span, until: shown.until } : shown;
}

export function showRange() {
  const { range } = route();
  const chosen = range.all ? "all" : String(range.span);
  select.value = [...select.options].some(({ value }) => value === chosen) ? chosen : "";
  byId("follow").ariaPressed = String(!("since" in range));
  const { since, until } = limits();
  if (inputs.includes(document.activeElement) || !(since < until) || !until) return;
  [inputs[0].value, inputs[1].value] = [toInput(since), toInput(until)];
}

export function noteShown(changes) {
  shown = { ...shown, ...changes };
  showRange();
}

export const noteDecay = (seconds) => (decay = seconds);
export const openPeak = (time) => go({ range: momentOfPeak(time, decay) });

function move(shift, growth = 0) {
  const { since, until } = limits();
  const length = until - since;
  go({ range: { since: since + (shift - growth) * length, until: until + (shift + growth) * length } });
}

async function stepToPeak(later) {
  const { since, until } = limits();
  const { channel, range } = route();
  // The peak in the middle is the one on show, so the search begins just beside it.
  const from = "since" in range ? (since + until) / 2 : until;
  const side = later ? { since: from + 1e-4, oldest: true } : { until: from - 1e-4 };
  try {
    const { peaks } = await request(url("api/peaks", { channel, limit: 1, ...side }));
    if (peaks.length) openPeak(peaks[0].timestamp);
    else toast(`There is no ${later ? "later" : "earlier"} peak`, false);
  } catch (error) {
    toast(error.message, true);
  }
}

select.onchange = () =>
  go({ range: select.value === "all" ? { all: true } : { span: Number(select.value) } });
for (const input of inputs) {
  input.onchange = () => {
    const [since, until] = inputs.map(fromInput);
    if (since !== null && since < until) go({ range: { since, until } });
  };
}
byId("follow").onclick = () => {
  const { since, until } = limits();
  const span = Math.min(Math.max(Math.round(until - since), 1), 30 * 86_400);
  go({ range: "since" in route().range ? { span } : { since, until } });
};
byId("earlier").onclick = () => move(-0.8);
byId("later").onclick = () => move(0.8);
byId("zoom-in").onclick = () => move(0, -1 / 3);
export const zoomOut = (byId("zoom-out").onclick = () => move(0, 1));
byId("previous-peak").onclick = () => stepToPeak(false);
byId("next-peak").onclick = () => stepToPeak(true);
