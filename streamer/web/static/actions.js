// Sends a command, asks for the token if need be, and says what came of it.

import { request } from "./api.js";
import { byId } from "./dom.js";
import { withLocalTimes } from "./format.js";

let toastTimer = null;

export function toast(text, failed) {
  Object.assign(byId("toast"), { textContent: text, hidden: false });
  byId("toast").dataset.tone = failed ? "alarm" : "ok";
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => (byId("toast").hidden = true), failed || text.length > 60 ? 15_000 : 4000);
}

async function askForToken(wasWrong) {
  const [dialog, field] = [byId("token-dialog"), byId("token")];
  dialog.returnValue = field.value = "";
  field.placeholder = wasWrong ? "That token was wrong" : "";
  dialog.showModal();
  await new Promise((resolve) => (dialog.onclose = resolve));
  return dialog.returnValue ? field.value.replace(/[^!-~]/g, "") : "";
}

// True if it was carried out. A dialog covers the toast, so it gives a `place` for a refusal.
export async function act(command, place = null) {
  const headers = { "Content-Type": "application/json" };
  if (sessionStorage.token) headers.Authorization = `Bearer ${sessionStorage.token}`;
  const body = JSON.stringify({ ...command, by: "the page" });
  try {
    const { message } = await request("api/command", { method: "POST", headers, body });
    toast(withLocalTimes(message), false);
    dispatchEvent(new Event("streamer-changed"));
    return true;
  } catch (error) {
    if (error.status === 401) {
      sessionStorage.token = await askForToken(Boolean(sessionStorage.token));
      if (sessionStorage.token) return act(command, place);
    }
    const problem = error.status ? `Not done: ${error.message}` : "The monitor did not answer";
    if (place) place.textContent = problem;
    else toast(problem, true);
    return false;
  }
}
