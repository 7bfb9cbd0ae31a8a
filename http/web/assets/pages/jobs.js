// Lists of jobs: the search, the failed ones, and those on other pages.

import { get, request } from "../api.js";
import { cancelOrRerun, control } from "../controls.js";
import { h } from "../dom.js";
import { NONE, counted } from "../format.js";
import { PAGE_ROWS, badge, card, empty, faint, filters, heading, hrefWithQuery, link, pager, table, timestamp } from "../components.js";

const STATES = ["all", "waiting", "pending", "running", "completed", "failed", "cancelled", "collapsed", "expired"];
/** The engine lists in no order, so this many are fetched and shown newest first. */
const FETCHED_JOBS = 500;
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
    ["Enqueued", "number", (job) => timestamp(job.created_at)],
    ["Finished", "number wide-only", (job) => timestamp(job.finished_at)],
    ["", "action", cancelOrRerun],
  ], otherwise);

/** @type {(route: Route, filter: Query) => Promise<{ jobs: JobSummary[], rows: Child }>} */
async function findJobs(route, filter) {
  const { cursor, offset } = route.query;
  /** @type {{ jobs: JobSummary[], next: number | null }} */
  const found = await get(["jobs"], { ...filter, state: filter.state === "all" ? null : filter.state, cursor, max: FETCHED_JOBS });
  found.jobs.sort((a, b) => Date.parse(b.finished_at ?? b.created_at) - Date.parse(a.finished_at ?? a.created_at));
  const jobs = found.jobs.slice(Number(offset ?? 0)).slice(0, PAGE_ROWS);
  const others = (cursor || found.next != null) && h("footer", {},
    faint(`This is one stretch of the search. Filter to under ${FETCHED_JOBS} jobs to see them all in order.`),
    cursor && h("a", { class: "button", href: hrefWithQuery({ cursor: null, offset: null }) }, "First stretch"),
    found.next != null && h("a", { class: "button", href: hrefWithQuery({ cursor: found.next, offset: null }) }, "Search on"));
  const none = empty(found.next == null ? "No job matches." : "No job matches so far.");
  return { jobs, rows: [jobTable(jobs, none), pager(route, found.jobs.length), others] };
}

/** @param {string} current */
const stateTabs = (current) =>
  h("nav", { class: "tabs states", "aria-label": "State" }, STATES.map((state) =>
    h("a", { href: hrefWithQuery({ state, cursor: null, offset: null }), "aria-current": state === current && "true" }, state)));

/** @type {(route: Route, filter: Query, usualState?: string) => Promise<Child>} */
export async function jobList(route, filter, usualState = "all") {
  const state = route.query.state ?? usualState;
  return card("Jobs", (await findJobs(route, { ...filter, state })).rows, stateTabs(state));
}

/** @param {Route} route */
const filterOf = ({ query }) => Object.fromEntries(Object.keys(FILTERS).map((key) => [key, query[key]]));

/** @type {(route: Route) => Promise<Page>} */
export async function jobsPage(route) {
  const state = route.query.state ?? "all";
  const { rows } = await findJobs(route, { ...filterOf(route), state });
  return { title: "Jobs", body: [heading("Jobs", { controls: stateTabs(state) }), filters(route, FILTERS), card("", rows)] };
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

/** @type {(route: Route) => Promise<Page>} */
export async function failedPage(route) {
  const { jobs, rows } = await findJobs(route, { ...filterOf(route), state: "failed" });
  return { title: "Failed jobs", body: [heading("Failed jobs", { controls: rerunAll(jobs, "Rerun these") }), filters(route, FILTERS), card("", rows)] };
}
