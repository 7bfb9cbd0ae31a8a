// Periodic schedules.

import { get, request } from "../api.js";
import { control } from "../controls.js";
import { h } from "../dom.js";
import { count } from "../format.js";
import { badge, card, empty, filters, heading, href, pageQuery, pager, table, timestamp } from "../components.js";

/** @param {Schedule} schedule */
function remove({ name }) {
  const act = () => request("DELETE", ["schedules", name]).then(() => `${name} is deleted.`);
  return control("Delete", "admin", act, [`Delete ${name}?`, "It fires no more. The jobs that it made stay.", "Delete schedule"]);
}

/** @type {(route: Route) => Promise<Page>} */
export async function schedulesPage(route) {
  /** @type {{ schedules: Schedule[], matching: number }} */
  const { schedules, matching } = await get(["schedules"], pageQuery(route));
  const runs = (/** @type {Schedule} */ it) => h("a", { href: href("jobs", "", { search: `${it.name}@` }) }, h("bdi", {}, it.name));
  const rows = table(schedules, (it) => it.name, [
    ["Schedule", "name", (it) => [runs(it), it.error && [badge("failed", "refused"), h("small", { title: it.error }, it.error)]]],
    ["Pattern", "", (it) => h("code", {}, it.cron)],
    ["Zone", "", (it) => it.zone],
    ["Jobs", "number", (it) => count(it.jobs)],
    ["Last tick", "number", (it) => timestamp(it.last_tick_at)],
    ["Next tick", "number", (it) => timestamp(it.next_tick_at)],
    ["", "action", remove],
  ], route.query.search ? empty("No schedule matches.") : empty("There is no schedule.", "headrace schedule put backup --cron 'H 2 * * *' --queue ops"));
  return { title: "Schedules", body: [heading("Schedules", { controls: filters(route, { search: "Filter schedules" }) }), card("", [rows, pager(route, matching)])] };
}
