// The dialog that fits a known line, and applies the gain that it gives.

import { act } from "./actions.js";
import { request, url } from "./api.js";
import { byId, setText } from "./dom.js";
import { dateTime, fromInput, measured, number } from "./format.js";
import { plot } from "./plot.js";

const FWHM_PER_SIGMA = 2.3548;
const [dialog, form, apply] = ["line-dialog", "line-form", "line-apply"].map(byId);
let [asked, figure, command] = [null, null, null];

function showResult(text, found = null) {
  setText(byId("line-result"), text);
  setText(byId("line-toml"), found?.toml ?? "");
  byId("line-fit").hidden = byId("line-settings").hidden = apply.disabled = !found;
}

function describe(found, since) {
  const { gain, gain_error: error, unit, sigma, counts, warnings } = found;
  return [
    `${number(counts)} peaks in the line, with a FWHM of ${number(FWHM_PER_SIGMA * sigma)} ${unit}.`,
    `The gain changes from ${Number(found.gain_before.toPrecision(6))}`,
    `to ${measured(gain, error)} ${unit} per unit of signal.`,
    since === null ? "It applies to the past too." : `It applies from ${dateTime(since)} on.`,
    ...warnings.map((warning) => `Note: ${warning}.`),
  ].join(" ");
}

async function fit() {
  const start = fromInput(byId("line-since"));
  // The peaks from before a new calibration's start would blur its line.
  const time = start === null ? asked : { channel: asked.channel, since: start };
  const [near, energy, unit] = ["near", "energy", "unit"].map((id) => byId(`line-${id}`).value);
  showResult("Fitting");
  try {
    const body = await request(url("page/figure/line-fit", { ...time, near, energy, unit }));
    const found = body.layout.meta.calibration;
    const since = start ?? found.since;
    command = { action: "calibrate", channel: asked.channel, gain: found.gain, unit, since };
    showResult(describe(found, since), found);
    await figure.draw(body);
  } catch (error) {
    showResult(`No fit: ${error.message}`);
  }
}

export function askForLine(range, near) {
  asked = range;
  figure = plot(byId("line-fit"));
  dialog.onclose = figure.stop;
  setText(byId("line-title"), `Calibrate ${range.channel}`);
  byId("line-near").value = near === null ? "" : Number(near.toPrecision(4));
  byId("line-reset").hidden = byId("cell").dataset.gainFrom !== "command";
  showResult("The fit takes the clean peaks of the time range that is shown.");
  dialog.showModal();
  byId(near === null ? "line-near" : "line-energy").focus();
}

form.onsubmit = (event) => {
  event.preventDefault();
  fit();
};
form.oninput = () => (apply.disabled = true);
apply.onclick = async () => (await act(command, byId("line-result"))) && dialog.close();
byId("line-reset").onclick = async () =>
  (await act({ action: "uncalibrate", channel: asked.channel }, byId("line-result"))) && dialog.close();
