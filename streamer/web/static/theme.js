// Light, dark, or as the system says.

import { byId } from "./dom.js";

const NEXT = { auto: "light", light: "dark", dark: "auto" };
const systemDark = matchMedia("(prefers-color-scheme: dark)");
let choice = localStorage.theme in NEXT ? localStorage.theme : "auto";

function apply() {
  const system = systemDark.matches ? "dark" : "light";
  document.documentElement.dataset.theme = choice === "auto" ? system : choice;
  byId("theme").textContent = `Theme: ${choice}`;
}

byId("theme").onclick = () => {
  localStorage.theme = choice = NEXT[choice];
  apply();
};
systemDark.onchange = apply;
apply();
