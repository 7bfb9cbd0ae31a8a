// All workers, and one.

import { Refusal, get, request } from "../api.js";
import { control } from "../controls.js";
import { h } from "../dom.js";
import { NONE, bytes, compact, duration } from "../format.js";
import { badge, banner, bar, card, chips, empty, facts, faint, figure, filters, heading, link, pager, slice, table } from "../parts.js";
import { jobList } from "./jobs.js";

/** @param {WorkerInfo} worker */
function status({ quarantined, running }) {
  if (quarantined) return running ? badge("pending", "draining") : badge("cancelled", "drained");
  return running ? badge("running", "busy") : badge("completed", "idle");
}

/** How much of a resource the worker's jobs hold. @type {(worker: WorkerInfo, resource: string) => Child} */
function use(worker, resource) {
  const total = worker.total[resource];
  if (!total) return faint(NONE);
  const held = total - worker.free[resource];
  const format = resource === "memory" ? bytes : (/** @type {number} */ amount) => compact(resource === "cpu" ? amount / 1000 : amount);
  const text = `${format(held)} of ${format(total)}`;
  return h("div", { class: "meter" }, bar([["running", held]], total, text), faint(text));
}

/** @param {WorkerInfo} worker */
const takes = ({ queues, selector }) => [...queues, selector].filter(Boolean).join(", ") || "any that fits";

/** @param {WorkerInfo} worker */
const heard = ({ silent_ms }) => (silent_ms < 2000 ? "just now" : `${duration(silent_ms)} ago`);

/** @param {WorkerInfo} worker */
const drainOrRestore = ({ worker, quarantined }) =>
  control(quarantined ? "Restore" : "Drain", "admin", async () => {
    await request(quarantined ? "DELETE" : "PUT", ["workers", worker, "quarantine"]);
    return `${worker} gets ${quarantined ? "jobs again" : "no more jobs"}.`;
  });

/** @type {(place: Place) => Promise<Page>} */
export async function workersPage(place) {
  /** @type {{ workers: WorkerInfo[], matching: number }} */
  const { workers, matching } = await get(["workers"], slice(place));
  const rows = table(workers, (it) => it.worker, [
    ["Worker", "name", (it) => link("workers", it.worker)],
    ["State", "", status],
    ["Running", "number", (it) => figure(it.running)],
    ["Cores", "", (it) => use(it, "cpu")],
    ["Memory", "", (it) => use(it, "memory")],
    ["Queues", "short wide-only", takes],
    ["Heard", "number wide-only", heard],
    ["", "action", drainOrRestore],
  ], place.query.search ? empty("No worker matches.") : empty("No worker is registered.", "headrace work --queue mail -- cat"));
  return { title: "Workers", body: [heading("Workers", { controls: filters(place, { search: "Filter workers" }) }), card("", [rows, pager(place, matching)])] };
}

/** A worker that has left the registry still has a page, for the jobs that it ran. @type {(place: Place) => Promise<Page>} */
export async function workerPage(place) {
  const { name } = place;
  /** @type {WorkerInfo | null} */
  const worker = await get(["workers", name]).catch((error) => {
    if (error instanceof Refusal && error.code === "not-found") return null;
    throw error;
  });
  const jobs = await jobList(place, { worker: name }, worker?.running ? "running" : "all");
  const labels = new Map([["cpu", "Cores"], ["memory", "Memory"]]);
  return {
    title: name,
    body: [
      heading(name, { within: ["workers", "Workers"], status: worker && status(worker), controls: worker && drainOrRestore(worker) }),
      !worker && banner("cancelled", "This worker is not in the registry now."),
      worker && card("", facts([
        ["Running", worker.running],
        ...Object.keys(worker.total).map((key) => /** @type {[string, Child]} */ ([labels.get(key) ?? key, use(worker, key)])),
        ["Queues", takes(worker)],
        ["Kind", worker.kind],
        ["Heard", heard(worker)],
        ["Properties", chips(worker.properties)],
      ])),
      jobs,
    ],
  };
}
