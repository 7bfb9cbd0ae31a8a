// Buttons that change something, and the dialogs and messages that go with them.

import { hasRole, request } from "./api.js";
import { byId, h, update } from "./dom.js";

const TOAST_MS = 5000;
export const CHANGED = "headrace-changed";

let toastTimer = 0;

/** @type {(text: string, state?: string) => void} */
function toast(text, state = "completed") {
  const element = byId("toast");
  element.textContent = text;
  element.className = state;
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => (element.textContent = ""), TOAST_MS);
}

/**
 * Shows a dialog, and gives whether its user agreed.
 * @type {(title: string, body: Child, agree?: string) => Promise<boolean>}
 */
export function confirmDialog(title, body, agree) {
  const dialog = /** @type {HTMLDialogElement} */ (byId("dialog"));
  const close = (/** @type {string} */ answer) => ({ type: "button", onclick: () => dialog.close(answer) });
  update(dialog, [
    h("h2", { id: "dialog-title" }, title),
    h("div", {}, body),
    h("footer", {},
      h("button", close(""), agree ? "Go back" : "Close"),
      agree && h("button", { class: "danger", ...close("yes") }, agree)),
  ]);
  dialog.returnValue = "";
  dialog.showModal();
  return new Promise((resolve) => (dialog.onclose = () => resolve(dialog.returnValue === "yes")));
}

/**
 * A button that is enabled only for those who have `role`.
 * @param {string} label
 * @param {Role} role
 * @param {() => Promise<string>} act Gives what to tell the user.
 * @param {[question: string, consequence: string, agree: string]} [warning]
 */
export function control(label, role, act, warning) {
  const onclick = async () => {
    if (warning && !(await confirmDialog(...warning))) return;
    try {
      toast(await act());
    } catch (error) {
      toast(/** @type {Error} */ (error).message, "failed");
    }
    dispatchEvent(new Event(CHANGED));
  };
  const title = hasRole(role) ? null : `This needs the ${role} role`;
  return h("button", { type: "button", disabled: !hasRole(role), title, onclick }, label);
}

/** @type {(id: string, verb: string) => () => Promise<string>} */
export const jobCommand = (id, verb) => async () => `${id} is ${(await request("POST", ["jobs", id, verb])).state}.`;

/** @param {JobSummary} job */
export const cancelOrRerun = ({ id, finished_at }) =>
  finished_at
    ? control("Rerun", "producer", jobCommand(id, "rerun"))
    : control("Cancel", "producer", jobCommand(id, "cancel"), [`Cancel ${id}?`, "If it is running, its worker is told to stop.", "Cancel job"]);
