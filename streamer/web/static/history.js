// The alarm history, from the store.

import { cellLink, momentOfEvent } from "./address.js";
import { poll, url } from "./api.js";
import { byId, element, keyedList } from "./dom.js";
import { dateTime, isMonitor, place, withLocalTimes, words } from "./format.js";

function row({ timestamp, channel, name, action, by, message }) {
  const href = cellLink(channel, momentOfEvent(timestamp));
  const time = isMonitor(channel) ? dateTime(timestamp) : element("a", { href }, dateTime(timestamp));
  const texts = [time, place(channel), words(name), action, by, withLocalTimes(message)];
  return { node: element("tr", {}, ...texts.map((text) => element("td", {}, text))) };
}

const show = keyedList(byId("history"), (event) => `${event.id} ${event.action}`, row);

export function openHistory() {
  const address = url("api/alarms", { limit: 300 });
  const events = poll(() => address, () => 5000, (body) => body.error || show(body.events));
  let seen = null;
  return {
    update({ alarm_counts: counts }) {
      if (seen !== JSON.stringify(counts)) events.refresh();
      seen = JSON.stringify(counts);
    },
    close: events.stop,
  };
}
