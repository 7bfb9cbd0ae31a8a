// All workers, and one.

import { Refusal, get, request } from "../api.js";
import { control } from "../controls.js";
import { h } from "../dom.js";
import { NONE, bytes, compact, duration } from "../format.js";
import { badge, banner, bar, card, chips, empty, faint, fieldList, filters, heading, link, numberCell, pageQuery, pager, table } from "../components.js";
import { jobList } from "./jobs.js";

/** @param {WorkerInfo} worker */
function status({ quarantined, running }) {
  if (quarantined) return running ? badge("pending", "draining") : badge("cancelled", "drained");
  return running ? badge("running", "busy") : badge("completed", "idle");
}

/** How much of a resource the worker's jobs hold. @type {(worker: WorkerInfo, resource: string) => Child} */
function resourceMeter(worker, resource) {
  const total = worker.total[resource];
  if (!total) return faint(NONE);
  const held = total - worker.free[resource];
  const format = resource === "memory" ? bytes : (/** @type {number} */ amount) => compact(resource === "cpu" ? amount / 1000 : amount);
  const text = `${format(held)} of ${format(total)}`;
  return h("div", { class: "meter" }, bar([["running", held]], total, text), faint(text));
}

/** @param {WorkerInfo} worker */
const queueList = ({ queues, selector }) => [...queues, selector].filter(Boolean).join(", ") || "any that fits";

/** @param {WorkerInfo} worker */
const lastSeen = ({ silent_ms }) => (silent_ms < 2000 ? "just now" : `${duration(silent_ms)} ago`);

/** @param {WorkerInfo} worker */
const drainOrRestore = ({ worker, quarantined }) =>
  control(quarantined ? "Restore" : "Drain", "admin", async () => {
    await request(quarantined ? "DELETE" : "PUT", ["workers", worker, "quarantine"]);
    return `${worker} gets ${quarantined ? "jobs again" : "no more jobs"}.`;
  });

/** @type {(route: Route) => Promise<Page>} */
export async function workersPage(route) {
  /** @type {{ workers: WorkerInfo[], matching: number }} */
  const { workers, matching } = await get(["workers"], pageQuery(route));
  const rows = table(workers, (it) => it.worker, [
    ["Worker", "name", (it) => link("workers", it.worker)],
    ["State", "", status],
    ["Running", "number", (it) => numberCell(it.running)],
    ["Cores", "", (it) => resourceMeter(it, "cpu")],
    ["Memory", "", (it) => resourceMeter(it, "memory")],
    ["Queues", "short wide-only", queueList],
    ["Heard", "number wide-only", lastSeen],
    ["", "action", drainOrRestore],
  ], route.query.search ? empty("No worker matches.") : empty("No worker is registered.", "headrace work --queue mail -- cat"));
  return { title: "Workers", body: [heading("Workers", { controls: filters(route, { search: "Filter workers" }) }), card("", [rows, pager(route, matching)])] };
}

/** A worker that has left the registry still has a page, for the jobs that it ran. @type {(route: Route) => Promise<Page>} */
export async function workerPage(route) {
  const { name } = route;
  /** @type {WorkerInfo | null} */
  const worker = await get(["workers", name]).catch((error) => {
    if (error instanceof Refusal && error.code === "not-found") return null;
    throw error;
  });
  const jobs = await jobList(route, { worker: name }, worker?.running ? "running" : "all");
  const labels = new Map([["cpu", "Cores"], ["memory", "Memory"]]);
  return {
    title: name,
    body: [
      heading(name, { within: ["workers", "Workers"], status: worker && status(worker), controls: worker && drainOrRestore(worker) }),
      !worker && banner("cancelled", "This worker is not in the registry now."),
      worker && card("", fieldList([
        ["Running", worker.running],
        ...Object.keys(worker.total).map((key) => /** @type {[string, Child]} */ ([labels.get(key) ?? key, resourceMeter(worker, key)])),
        ["Queues", queueList(worker)],
        ["Kind", worker.kind],
        ["Heard", lastSeen(worker)],
        ["Properties", chips(worker.properties)],
      ])),
      jobs,
    ],
  };
}
