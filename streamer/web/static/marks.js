// Marked periods: those that go on, the dialog that makes or corrects one, and the list of all.

import { act } from "./actions.js";
import { cellLink, momentOfEvent, route } from "./address.js";
import { poll } from "./api.js";
import { byId, element, keyedList, offer, setText } from "./dom.js";
import { dateTime, fromInput, toInput, withLocalTimes } from "./format.js";

const dialog = byId("mark-dialog");
const [label, since, until, exclude, channel] = ["label", "since", "until", "exclude", "channel"].map(
  (name) => byId(`mark-${name}`),
);
let [edited, names] = [null, []];

function askForMark(mark) {
  edited = mark;
  offer(channel, "all channels", [...new Set([...names, ...(mark.channel ? [mark.channel] : [])])]);
  setText(byId("mark-title"), mark.mark_id ? "Correct a mark" : "Mark a period");
  setText(byId("mark-problem"), "");
  [label.value, exclude.checked, channel.value] = [mark.label ?? "", mark.exclude, mark.channel ?? ""];
  [since.value, until.value] = [mark.since, mark.until].map((time) => toInput(time ?? null));
  dialog.showModal();
}

// The fields show whole seconds, so a time that was left alone keeps its own digits.
const timeOf = (input, before) => (toInput(before ?? null) === toInput(fromInput(input)) ? before : fromInput(input)) ?? null;

byId("mark-form").onsubmit = async (event) => {
  event.preventDefault();
  const command = {
    ...(edited.mark_id ? { action: "edit_mark", mark_id: edited.mark_id } : { action: "mark" }),
    label: label.value.trim(),
    since: timeOf(since, edited.since),
    until: timeOf(until, edited.until),
    exclude: exclude.checked,
    channel: channel.value || "*",
  };
  if (await act(command, byId("mark-problem"))) dialog.close();
};
byId("mark").onclick = () => askForMark("since" in route().range ? route().range : {});
byId("new-mark").onclick = () => askForMark({});
byId("reload").onclick = () => act({ action: "reload" });

const button = (text, onclick) => element("button", { onclick }, text);
const endButton = (mark) =>
  button("End now", () => act({ action: "end_mark", label: mark.label, channel: mark.channel ?? "*" }));

function goingOn(mark) {
  const where = mark.channel ? ` in ${mark.channel}` : "";
  const held = mark.exclude ? ": excluded, and alarms are held" : "";
  const text = element("span", {}, element("b", {}, mark.label), `${where} since ${dateTime(mark.since)}${held}`);
  return { node: element("li", { className: mark.exclude ? "excluded" : "" }, text, endButton(mark)) };
}

const showGoingOn = keyedList(byId("open-marks"), JSON.stringify, goingOn);

export function showOpenMarks({ marks, channels }) {
  names = channels.map((cell) => cell.channel);
  showGoingOn(marks);
}

function timeLink(time, own, range) {
  const name = own ?? names[0];
  return name === undefined ? dateTime(time) : element("a", { href: cellLink(name, range) }, dateTime(time));
}

const row = (...cells) => ({ node: element("tr", {}, ...cells.map((cell) => element("td", {}, cell))) });

function markRow(mark) {
  const margin = 0.2 * ((mark.until ?? 0) - mark.since);
  const range = margin > 0 ? { since: mark.since - margin, until: mark.until + margin } : { all: true };
  const remove = () =>
    confirm(`Remove the mark "${mark.label}"? No data is deleted.`) &&
    act({ action: "unmark", mark_id: mark.mark_id });
  return row(
    timeLink(mark.since, mark.channel, range),
    mark.until === null ? "goes on" : dateTime(mark.until),
    element("b", {}, mark.label),
    mark.channel ?? "all",
    mark.exclude ? "excluded" : "",
    element("div", { className: "controls" }, button("Correct", () => askForMark(mark)), button("Remove", remove)),
  );
}

const changeRow = ({ timestamp, channel: own, text, by }) =>
  row(timeLink(timestamp, own, momentOfEvent(timestamp)), own ?? "all", by, withLocalTimes(text));

// A row's link needs a channel, so rows are made anew once one is known.
const keyOf = (item) => JSON.stringify([item, names[0]]);
const showMarks = keyedList(byId("marks"), keyOf, markRow);
const showChanges = keyedList(byId("changes"), keyOf, changeRow);

export function openRuns() {
  let latest = { marks: [], changes: [] };
  const update = () => {
    showMarks(latest.marks.toReversed());
    showChanges(latest.changes.toReversed());
  };
  const data = poll(() => "api/marks", () => 5000, (body) => {
    latest = body.error ? latest : body;
    update();
  });
  const refresh = () => data.refresh(true);
  addEventListener("streamer-changed", refresh);
  return {
    update,
    close() {
      removeEventListener("streamer-changed", refresh);
      data.stop();
    },
  };
}
