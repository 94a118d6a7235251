// The one line that says, from across the room, whether all is well.

import { byId, setText } from "./dom.js";
import { counted, dateTime, duration, place, words } from "./format.js";

const OLD_S = 4;
const SLOW_ANALYSIS_S = 10;
const BACKLOG_MESSAGES = 100;

let latest = null;
let heardMs = performance.now();
let connected = true;

function judge(overview) {
  const { channels, alarms, alarm_counts: counts, marks } = overview;
  const idleS = overview.timestamp - overview.status.timestamp;
  if (idleS > SLOW_ANALYSIS_S) {
    return ["old", "Data is old", `The analysis last reported ${duration(idleS)} ago`];
  }
  const unseen = (counts.active ?? 0) + (counts.latched ?? 0);
  const lasting = alarms.filter(({ state }) => ["active", "acknowledged"].includes(state));
  const where = ({ channel }) => (channel.startsWith("@") ? "" : ` in ${place(channel)}`);
  const named = (alarm, total) => `${words(alarm.name)}${where(alarm)}${total > 1 ? `, and ${total - 1} more` : ""}`;
  const problem = overview.status.feed_problem;
  if (lasting.length) {
    const gravest = lasting.find((alarm) => alarm.level === 2) ?? lasting[0];
    const [tone, word] = gravest.level === 2 ? ["alarm", "Alarm"] : ["warning", "Warning"];
    const total = (counts.active ?? 0) + (counts.acknowledged ?? 0);
    const seen = unseen ? `${unseen} not acknowledged` : "Acknowledged";
    return [tone, `${word}: ${named(gravest, total)}`, problem ?? seen, unseen > 0];
  }
  if (overview.compiling) return ["idle", "Starting", overview.compiling, unseen > 0];
  if (!overview.healthy) return ["idle", "No data", problem ?? overview.reason, unseen > 0];
  if (!overview.status.feed_connected) return ["idle", "No data", "The feed is not connected", unseen > 0];
  if (unseen) {
    const detail = `No alarm is active, and ${unseen} not acknowledged`;
    return ["ended", `Ended: ${named(alarms[0], unseen)}`, detail, true];
  }
  if (!channels.length) return ["idle", "Starting", overview.reason];
  const waiting = overview.status.waiting_messages;
  if (waiting > BACKLOG_MESSAGES) return ["idle", "Catching up", `${waiting} messages are waiting`];
  const states = new Map();
  for (const { state } of channels.filter((one) => one.kind !== "slow")) {
    states.set(state, (states.get(state) ?? 0) + 1);
  }
  const facts = [...states].map(([state, count]) => `${counted(count, "cell")} ${state}`);
  if (counts.shelved) facts.push(`${counted(counts.shelved, "alarm")} shelved`);
  const fine = [...states.keys()].every((state) => ["running", "learning"].includes(state));
  const held = marks.find((mark) => mark.exclude);
  if (held) return ["idle", `Alarms held: ${held.label}`, facts.join(" · ")];
  return [fine ? "ok" : "warning", fine ? "All well" : "Not all cells run", facts.join(" · ")];
}

function verdict() {
  const ageS = (performance.now() - heardMs) / 1000;
  if (connected && ageS < OLD_S) return latest ? judge(latest) : ["idle", "Connecting", ""];
  const age = latest ? `What you see is ${duration(ageS)} old. ` : "";
  return ["old", "Connection lost", `${age}Trying again.`, ageS > OLD_S];
}

function draw() {
  const [tone, headline, detail, urgent = false] = verdict();
  byId("banner").dataset.tone = tone;
  byId("banner").classList.toggle("urgent", urgent);
  document.body.classList.toggle("old", tone === "old");
  setText(byId("verdict"), headline);
  setText(byId("detail"), detail);
  if (latest) setText(byId("clock"), `Updated ${dateTime(latest.timestamp)}`);
  document.title = `${headline} · streamer`;
}

export function showVerdict(overview) {
  [latest, heardMs, connected] = [overview, performance.now(), true];
  draw();
}

export function showLoss() {
  connected = false;
  draw();
}

export const needsAttention = () => byId("banner").classList.contains("urgent");

setInterval(draw, 500);
