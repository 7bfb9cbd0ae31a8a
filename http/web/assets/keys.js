// Keyboard shortcuts.

import { confirmDialog } from "./controls.js";
import { byId, h } from "./dom.js";
import { fieldList, href } from "./components.js";

/** @typedef {{ path: string, label: string, key: string }} Destination */

/** @param {Destination[]} sections */
export function showKeys(sections) {
  const keys = (/** @type {string[]} */ ...all) => all.map((key) => h("kbd", {}, key));
  confirmDialog("Keyboard", fieldList([
    ["Find a job", keys("/")],
    ["Next or previous row", keys("j", "k")],
    ...sections.map(({ label, key }) => /** @type {[string, Child]} */ ([label, keys("g", key)])),
  ]));
}

/** @param {number} step */
function moveInRows(step) {
  const rows = [...byId("page").querySelectorAll("tbody tr")];
  const at = rows.findIndex((row) => row.contains(document.activeElement));
  const target = rows[Math.max(0, at + step)]?.querySelector("a, button");
  if (target instanceof HTMLElement) target.focus();
}

/** @param {Destination[]} sections */
export function listenForKeys(sections) {
  let previous = "";
  addEventListener("keydown", (event) => {
    const { key, target } = event;
    if (event.ctrlKey || event.metaKey || event.altKey || document.querySelector("dialog[open]")) return;
    if (target instanceof HTMLInputElement) {
      if (key === "Escape") byId("page").focus();
      return;
    }
    const section = previous === "g" && sections.find((section) => section.key === key);
    previous = key;
    if (section) location.hash = href(section.path);
    else if (key === "/") byId("find").querySelector("input")?.select();
    else if (key === "j" || key === "k") moveInRows(key === "j" ? 1 : -1);
    else if (key === "?") showKeys(sections);
    else return;
    event.preventDefault();
  });
}
