// Lists of jobs: the search, the failed ones, and those on other pages.

import { get, request } from "../api.js";
import { cancelOrRerun, control } from "../controls.js";
import { h } from "../dom.js";
import { NONE, counted } from "../format.js";
import { PAGE_ROWS, badge, card, empty, faint, filters, heading, here, link, pager, table, when } from "../parts.js";

const STATES = ["all", "waiting", "pending", "running", "completed", "failed", "cancelled", "collapsed", "expired"];
/** The engine lists in no order, so this many are fetched and shown newest first. */
const STRETCH_JOBS = 500;
const FILTERS = { search: "Id or attribute", queue: "Queue", worker: "Worker", group: "Group", set: "Set" };

/** A build action goes by its target. @param {JobSummary} job */
export const nameOf = ({ id, attrs }) => (attrs.action && attrs.target ? [attrs.target, attrs.mnemonic].filter(Boolean).join(" · ") : id);

/** @type {(jobs: JobSummary[], otherwise: Child) => Child} */
const jobTable = (jobs, otherwise) =>
  table(jobs, (job) => job.id, [
    ["Job", "name", (job) => [link("jobs", job.id, nameOf(job)), job.reason && h("small", { title: job.reason }, job.reason)]],
    ["State", "", (job) => badge(job.state)],
    ["Queue", "short", (job) => link("queues", job.queue)],
    ["Worker", "short wide-only", (job) => link("workers", job.worker) || faint(NONE)],
    ["Attempt", "number wide-only", (job) => [job.attempt, faint(` / ${job.attempts}`)]],
    ["Enqueued", "number", (job) => when(job.created_at)],
    ["Finished", "number wide-only", (job) => when(job.finished_at)],
    ["", "action", cancelOrRerun],
  ], otherwise);

/** @type {(place: Place, filter: Query) => Promise<{ jobs: JobSummary[], rows: Child }>} */
async function findJobs(place, filter) {
  const { cursor, offset } = place.query;
  /** @type {{ jobs: JobSummary[], next: number | null }} */
  const found = await get(["jobs"], { ...filter, state: filter.state === "all" ? null : filter.state, cursor, max: STRETCH_JOBS });
  found.jobs.sort((a, b) => Date.parse(b.finished_at ?? b.created_at) - Date.parse(a.finished_at ?? a.created_at));
  const jobs = found.jobs.slice(Number(offset ?? 0)).slice(0, PAGE_ROWS);
  const others = (cursor || found.next != null) && h("footer", {},
    faint(`This is one stretch of the search. Filter to under ${STRETCH_JOBS} jobs to see them all in order.`),
    cursor && h("a", { class: "button", href: here({ cursor: null, offset: null }) }, "First stretch"),
    found.next != null && h("a", { class: "button", href: here({ cursor: found.next, offset: null }) }, "Search on"));
  const none = empty(found.next == null ? "No job matches." : "No job matches so far.");
  return { jobs, rows: [jobTable(jobs, none), pager(place, found.jobs.length), others] };
}

/** @param {string} current */
const stateTabs = (current) =>
  h("nav", { class: "tabs states", "aria-label": "State" }, STATES.map((state) =>
    h("a", { href: here({ state, cursor: null, offset: null }), "aria-current": state === current && "true" }, state)));

/** @type {(place: Place, filter: Query, usualState?: string) => Promise<Child>} */
export async function jobList(place, filter, usualState = "all") {
  const state = place.query.state ?? usualState;
  return card("Jobs", (await findJobs(place, { ...filter, state })).rows, stateTabs(state));
}

/** @param {Place} place */
const filterOf = ({ query }) => Object.fromEntries(Object.keys(FILTERS).map((key) => [key, query[key]]));

/** @type {(place: Place) => Promise<Page>} */
export async function jobsPage(place) {
  const state = place.query.state ?? "all";
  const { rows } = await findJobs(place, { ...filterOf(place), state });
  return { title: "Jobs", body: [heading("Jobs", { controls: stateTabs(state) }), filters(place, FILTERS), card("", rows)] };
}

/** @type {(jobs: JobSummary[], label: string) => Child} */
export function rerunAll(jobs, label) {
  const all = counted(jobs.length, "job");
  const rerun = async () => {
    const ends = await Promise.allSettled(jobs.map(({ id }) => request("POST", ["jobs", id, "rerun"])));
    const refused = ends.filter((end) => end.status === "rejected");
    if (refused.length) throw new Error(`${refused.length} of ${all} were not rerun: ${refused[0].reason.message}`);
    return `Queued ${all} again.`;
  };
  return jobs.length > 0 && control(label, "producer", rerun, [`Rerun ${all}?`, "Each goes to the back of its queue with fresh attempts.", `Rerun ${all}`]);
}

/** @type {(place: Place) => Promise<Page>} */
export async function failedPage(place) {
  const { jobs, rows } = await findJobs(place, { ...filterOf(place), state: "failed" });
  return { title: "Failed jobs", body: [heading("Failed jobs", { controls: rerunAll(jobs, "Rerun these") }), filters(place, FILTERS), card("", rows)] };
}
