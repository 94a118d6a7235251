// One channel's state and figures, as in the overview and at the head of its own view.

import { cellLink } from "./address.js";
import { element, setText } from "./dom.js";
import { dateTime, duration, number, words } from "./format.js";

const standing = (cell, ...states) =>
  Object.keys(cell.alarms).filter((name) => states.includes(cell.alarms[name]));

export function toneOf(cell) {
  if (standing(cell, "active", "acknowledged").length) return cell.level === 2 ? "alarm" : "warning";
  if (!["running", "learning"].includes(cell.state)) return "warning";
  if (cell.level) return "ended";
  return cell.state === "running" ? "ok" : "idle";
}

// The badge has room for one alarm. The others are counted, and its tooltip names all.
function badge(cell) {
  const [active, ended] = [standing(cell, "active", "acknowledged"), standing(cell, "latched")];
  const [first, ...more] = active.length ? active : ended;
  const shelved = standing(cell, "shelved").length;
  if (!first) return cell.state + (shelved ? `, ${shelved} shelved` : "");
  return `${words(first)}${more.length ? ` +${more.length}` : ""}${active.length ? "" : " ended"}`;
}

function readingsOf(cell, rateSpan) {
  if (cell.kind === "slow") {
    return [[`At ${dateTime(cell.timestamp)}`, number(cell.value, 5), cell.unit]];
  }
  const scaled = (value, factor) => number(value === null ? null : value * factor);
  const readings = [
    [`Rate over ${duration(rateSpan)}`, number(cell.rate), "Hz", `± ${number(cell.rate_error, 2)} Hz`],
    ["Noise", scaled(cell.noise_rms, cell.gain), cell.unit],
    ["Live", scaled(cell.live_fraction, 100), "%"],
  ];
  if ("gain_error" in cell) {
    readings.push(["Gain", number(cell.gain, 4), cell.gain_uncertain ? "uncertain" : ""]);
  }
  if ((cell.heater_found ?? null) !== null) {
    readings.push(["Resolution", number(cell.heater_resolution), cell.unit]);
    readings.push(["Heater found", scaled(cell.heater_found, 100), "%"]);
  }
  return readings;
}

function reading([label, value, unit, title = label]) {
  const parts = [element("small", { className: "label" }, label), element("b", {}, value)];
  return element("span", { title }, ...parts, element("small", {}, ` ${unit}`));
}

export function tile(channel) {
  const state = element("span", { className: "state" });
  const heading = element("h2", { title: channel }, channel);
  const row = element("div", { className: "readings" });
  const node = element("a", { className: "tile", href: cellLink(channel) }, heading, state, row);
  let shown = "";

  function update(cell, rateSpan) {
    if (shown === (shown = JSON.stringify([cell, rateSpan]))) return;
    const label = cell.label ? [" ", element("small", {}, cell.label)] : [];
    heading.replaceChildren(channel, ...label);
    heading.title = heading.textContent;
    node.dataset.tone = toneOf(cell);
    setText(state, badge(cell));
    state.title = Object.entries(cell.alarms)
      .map(([name, its]) => `${words(name)}: ${its === "latched" ? "ended" : its}`)
      .join("\n");
    row.replaceChildren(...readingsOf(cell, rateSpan).map(reading));
  }

  return { node, update };
}
