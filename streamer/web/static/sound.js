// An optional beep while an alarm is not acknowledged or the connection is lost.

import { needsAttention } from "./banner.js";
import { byId, setText } from "./dom.js";

const button = byId("sound");
let audio = null;

function beep() {
  const tone = new OscillatorNode(audio, { frequency: 880 });
  tone.connect(new GainNode(audio, { gain: 0.2 })).connect(audio.destination);
  tone.start();
  tone.stop(audio.currentTime + 0.25);
}

// After a reload, browsers allow no sound until the first click, and the button must say so.
function label() {
  const state = audio?.state === "running" ? "on" : "click the page";
  setText(button, `Sound: ${audio ? state : "off"}`);
  button.ariaPressed = String(audio !== null);
}

function turn(on) {
  audio?.close();
  audio = on ? Object.assign(new AudioContext(), { onstatechange: label }) : null;
  localStorage.sound = on ? "on" : "";
  label();
}

button.onclick = () => {
  turn(audio?.state !== "running");
  if (audio) beep();
};
addEventListener("click", () => audio?.resume());
setInterval(() => audio?.state === "running" && needsAttention() && beep(), 3000);
turn(Boolean(localStorage.sound));
