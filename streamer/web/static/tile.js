// One cell's state and figures, as in the overview and at the head of its own view.

import { element, setText } from "./dom.js";
import { cellLink, number, words } from "./format.js";

export function toneOf({ level, state }) {
  if (level) return level === 2 ? "alarm" : "warning";
  return { running: "ok", learning: "idle" }[state] ?? "warning";
}

export function tile(channel) {
  const state = element("span", { className: "state" });
  const readings = ["Rate", "Noise", "Live", "Gain", "Resolution", "Heater found"].map((label) => {
    const [value, unit] = [element("b"), element("small")];
    const node = element("span", {}, element("small", { className: "label" }, label), value, unit);
    return { node, value, unit };
  });
  const row = element("div", { className: "readings" });
  const node = element(
    "a",
    { className: "tile", href: cellLink(channel) },
    element("h2", { title: channel }, channel),
    state,
    row,
  );
  let shown = "";

  function update(cell) {
    if (shown === (shown = JSON.stringify(cell))) return;
    const alarms = Object.entries(cell.alarms).map(([name, standing]) =>
      standing === "active" ? words(name) : `${words(name)} (${standing})`,
    );
    const plain = cell.level && (cell.state === "running" || cell.state in cell.alarms);
    node.dataset.tone = toneOf(cell);
    setText(state, [...(plain ? [] : [cell.state]), ...alarms].join(", "));
    const scaled = (value, factor) => number(value === null ? null : value * factor);
    const texts = [
      [number(cell.rate), "Hz"],
      [scaled(cell.noise_rms, cell.gain), cell.unit],
      [scaled(cell.live_fraction, 100), "%"],
    ];
    if ("gain_error" in cell) texts.push([number(cell.gain, 4), cell.gain_uncertain ? "uncertain" : ""]);
    if ((cell.heater_found ?? null) !== null) {
      texts.push([number(cell.heater_resolution), cell.unit], [scaled(cell.heater_found, 100), "%"]);
    }
    if (row.children.length !== texts.length) {
      row.replaceChildren(...readings.slice(0, texts.length).map((reading) => reading.node));
    }
    texts.forEach(([value, unit], at) => {
      setText(readings[at].value, value);
      setText(readings[at].unit, ` ${unit}`);
    });
    readings[0].node.title = `± ${number(cell.rate_error, 2)} Hz`;
  }

  return { node, update };
}
