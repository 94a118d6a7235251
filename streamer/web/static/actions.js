// Sends a command about an alarm, asks for the token if need be, and says what came of it.

import { request } from "./api.js";
import { byId } from "./dom.js";

let toastTimer = null;

function toast(text, failed) {
  Object.assign(byId("toast"), { textContent: text, hidden: false });
  byId("toast").dataset.tone = failed ? "alarm" : "ok";
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => (byId("toast").hidden = true), failed ? 15_000 : 4000);
}

async function askForToken(wasWrong) {
  const [dialog, field] = [byId("token-dialog"), byId("token")];
  dialog.returnValue = field.value = "";
  field.placeholder = wasWrong ? "That token was wrong" : "";
  dialog.showModal();
  await new Promise((resolve) => (dialog.onclose = resolve));
  return dialog.returnValue ? field.value.replace(/[^!-~]/g, "") : "";
}

export async function act(command) {
  const headers = { "Content-Type": "application/json" };
  if (sessionStorage.token) headers.Authorization = `Bearer ${sessionStorage.token}`;
  const body = JSON.stringify({ ...command, by: "the page" });
  try {
    toast((await request("api/command", { method: "POST", headers, body })).message, false);
  } catch (error) {
    if (error.status === 401) {
      sessionStorage.token = await askForToken(Boolean(sessionStorage.token));
      if (sessionStorage.token) return act(command);
    }
    toast(error.status ? `Not done: ${error.message}` : "The monitor did not answer", true);
  }
}
