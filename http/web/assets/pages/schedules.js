// Periodic schedules.

import { get, request } from "../api.js";
import { control } from "../controls.js";
import { h } from "../dom.js";
import { count } from "../format.js";
import { badge, card, empty, filters, heading, href, pager, slice, table, when } from "../parts.js";

/** @param {Schedule} schedule */
function remove({ name }) {
  const act = () => request("DELETE", ["schedules", name]).then(() => `${name} is deleted.`);
  return control("Delete", "admin", act, [`Delete ${name}?`, "It fires no more. The jobs that it made stay.", "Delete schedule"]);
}

/** @type {(place: Place) => Promise<Page>} */
export async function schedulesPage(place) {
  /** @type {{ schedules: Schedule[], matching: number }} */
  const { schedules, matching } = await get(["schedules"], slice(place));
  const runs = (/** @type {Schedule} */ it) => h("a", { href: href("jobs", "", { search: `${it.name}@` }) }, h("bdi", {}, it.name));
  const rows = table(schedules, (it) => it.name, [
    ["Schedule", "name", (it) => [runs(it), it.error && [badge("failed", "refused"), h("small", { title: it.error }, it.error)]]],
    ["Pattern", "", (it) => h("code", {}, it.cron)],
    ["Zone", "", (it) => it.zone],
    ["Jobs", "number", (it) => count(it.jobs)],
    ["Last tick", "number", (it) => when(it.last_tick_at)],
    ["Next tick", "number", (it) => when(it.next_tick_at)],
    ["", "action", remove],
  ], place.query.search ? empty("No schedule matches.") : empty("There is no schedule.", "headrace schedule put backup --cron 'H 2 * * *' --queue ops"));
  return { title: "Schedules", body: [heading("Schedules", { controls: filters(place, { search: "Filter schedules" }) }), card("", [rows, pager(place, matching)])] };
}
