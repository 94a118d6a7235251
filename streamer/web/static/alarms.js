// The alarms that are not ok, with what can be done about each.

import { act } from "./actions.js";
import { cellLink, momentOfEvent } from "./address.js";
import { byId, element, keyedList, setText } from "./dom.js";
import { counted, dateTime, isMonitor, place, withLocalTimes, words } from "./format.js";

const SHELVES_S = { "15 min": 900, "1 h": 3600, "8 h": 28_800, "24 h": 86_400, "7 days": 604_800 };
const STATES = { latched: "Ended, not acknowledged", active: "not acknowledged" };
const MOST_ABOVE_CELLS = 3;
const LEARNED = { noise_high: "noise", noise_low: "noise", gain_shift: "gain", baseline: "baseline" };

function acceptLabel(name) {
  if (/^rate_(high|low)/.test(name)) return "Accept the new rate";
  return name in LEARNED ? `Accept the new ${LEARNED[name]}` : "";
}

function times(alarm) {
  if (alarm.state === "shelved") return ` until ${dateTime(alarm.shelved_until)}`;
  const ended = alarm.ended_at === null ? "" : `, ended ${dateTime(alarm.ended_at)}`;
  return `, began ${dateTime(alarm.began_at)}${ended}`;
}

function row({ channel, name }) {
  const button = (label, action, more = () => ({})) =>
    element("button", { onclick: () => act({ action, channel, name, ...more() }) }, label);
  const options = Object.entries(SHELVES_S).map(([label, seconds]) => new Option(label, seconds));
  const length = element("select", { ariaLabel: "Time to shelve for" }, ...options);
  length.value = SHELVES_S["1 h"];
  const ack = button("Acknowledge", "ack");
  const accept = button(acceptLabel(name), "accept");
  const shelve = button("Shelve for", "shelve", () => ({ duration: Number(length.value) }));
  const unshelve = button("Unshelve", "unshelve");
  const title = element("a", { href: "#alarms" }, `${place(channel)}: ${words(name)}`);
  const [state, message, worst, guidance] = ["small", "p", "p", "small"].map((tag) => element(tag));
  const node = element(
    "li",
    { className: "card" },
    element("div", {}, title, " ", state, message, worst, guidance),
    element("div", { className: "controls" }, ack, accept, shelve, length, unshelve),
  );

  function update(alarm) {
    const shelved = alarm.state === "shelved";
    const ended = alarm.state === "latched";
    node.dataset.tone = ended ? "ended" : ["idle", "warning", "alarm"][alarm.level];
    if (!isMonitor(channel)) {
      title.href = cellLink(channel, alarm.began_at === null ? {} : momentOfEvent(alarm.began_at));
    }
    setText(state, `${STATES[alarm.state] ?? alarm.state}${times(alarm)}`);
    // The message of an alarm that has ended repeats the times.
    setText(message, withLocalTimes(alarm.ended_at === null ? alarm.message : alarm.worst));
    setText(worst, `At its worst: ${withLocalTimes(alarm.worst)}`);
    worst.hidden = !alarm.active || alarm.message.startsWith(alarm.worst);
    setText(guidance, alarm.guidance);
    guidance.hidden = ended;
    ack.hidden = !(alarm.state in STATES);
    accept.hidden = !(alarm.active && acceptLabel(name));
    shelve.hidden = length.hidden = shelved || ended;
    unshelve.hidden = !shelved;
  }

  return { node, update };
}

const show = keyedList(byId("alarm-list"), (a) => JSON.stringify([a.channel, a.name]), row);

// The alarm view lists all that were sent, a cell its own, and the overview the most urgent.
export function showAlarms(overview, { view, channel }) {
  const total = Object.values(overview.alarm_counts).reduce((sum, count) => sum + count, 0);
  const shown = {
    alarms: overview.alarms,
    cell: overview.alarms.filter((alarm) => alarm.channel === channel),
    runs: [],
    overview: overview.alarms.filter((alarm) => alarm.level).slice(0, MOST_ABOVE_CELLS),
  }[view];
  show(shown);
  byId("more-alarms").hidden = total === shown.length;
  setText(byId("more-alarms"), counted(total - shown.length, shown.length ? "other alarm" : "alarm") + (shown.length ? "" : " elsewhere"));
  const unseen = Object.keys(STATES).reduce((sum, one) => sum + (overview.alarm_counts[one] ?? 0), 0);
  byId("ack-all").hidden = unseen < 2;
  setText(byId("ack-all"), `Acknowledge all ${unseen}`);
}

byId("ack-all").onclick = () => {
  const question = "Acknowledge every alarm, including any that are not listed here?";
  if (confirm(question)) act({ action: "ack", channel: "*", name: "*" });
};
