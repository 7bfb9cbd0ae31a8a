// All queues, and one.

import { get, request } from "../api.js";
import { chart, sparkline, timeCeiling } from "../chart.js";
import { control } from "../controls.js";
import { h } from "../dom.js";
import { NONE, compact, count, duration, rate } from "../format.js";
import { badge, banner, card, empty, faint, filters, heading, href, hrefWithQuery, link, numberCell, pageQuery, pager, table, tiles } from "../components.js";
import { jobList } from "./jobs.js";

const SPANS = ["10m", "2h", "24h"];
const SMOOTHED_STEPS = 5;

/** @param {Route} route */
const spanOf = ({ query }) => query.span ?? SPANS[0];

/** @param {Route} route */
const spans = (route) =>
  h("nav", { class: "tabs", "aria-label": "Time span" }, SPANS.map((span) =>
    h("a", { href: hrefWithQuery({ span }), "aria-current": span === spanOf(route) && "true" }, span)));

/** Jobs finish in bursts, so the rates of single steps are mostly noise. @type {(history: QueueHistory) => QueueHistory} */
function smoothed(history) {
  const points = history.points.map((point, index) => {
    const recent = history.points.slice(Math.max(0, index + 1 - SMOOTHED_STEPS), index + 1);
    const mean = (/** @type {"completed_per_second" | "failed_per_second"} */ key) => recent.reduce((sum, it) => sum + it[key], 0) / recent.length;
    return { ...point, completed_per_second: mean("completed_per_second"), failed_per_second: mean("failed_per_second") };
  });
  return { ...history, points };
}

/** @param {QueueHistory} history */
const charts = (history) =>
  h("div", { class: "charts" },
    chart("Depth", history, [
      { label: "Pending", state: "pending", value: (point) => point.pending },
      { label: "Running", state: "running", value: (point) => point.running },
      { label: "Waiting", state: "waiting", value: (point) => point.waiting },
    ]),
    chart("Jobs a second", smoothed(history), [
      { label: "Completed", state: "completed", value: (point) => point.completed_per_second },
      { label: "Failed", state: "failed", value: (point) => point.failed_per_second },
    ]),
    chart("Wait for a worker", history, [
      { label: "Mean", state: "running", value: (point) => point.mean_wait_ms },
      { label: "Oldest", state: "pending", value: (point) => point.oldest_pending_ms },
    ], duration, timeCeiling));

/** @param {Depth} depth */
const oldest = (depth) => (depth.pending ? duration(depth.oldest_pending_ms) : NONE);

/** @type {(depth: Depth & { rates: Rates | null }, queue?: string) => Parameters<typeof tiles>[0]} */
function queueTiles(depth, queue) {
  const jobs = (/** @type {string} */ state) => ({ state, href: href("jobs", "", { state, queue }) });
  const { rates } = depth;
  return [
    { label: "Pending", value: count(depth.pending), note: depth.pending ? `oldest ${oldest(depth)}` : "ready for a worker", ...jobs("pending") },
    { label: "Running", value: count(depth.running), note: rates?.mean_wait_ms == null ? "leased to a worker" : `waited ${duration(rates.mean_wait_ms)}`, ...jobs("running") },
    { label: "Waiting", value: count(depth.waiting), note: "on a time, job or lock", ...jobs("waiting") },
    { label: "Completed", value: rate(rates?.completed_per_second), note: "over the last 10 s", ...jobs("completed") },
    { label: "Failed", value: rate(rates?.failed_per_second), note: "or expired", ...jobs("failed") },
  ];
}

/** @param {Queue} queue */
const pauseOrResume = ({ queue, paused }) =>
  control(paused ? "Resume" : "Pause", "admin", async () => {
    await request("POST", ["queues", queue, paused ? "resume" : "pause"]);
    return `${queue} is ${paused ? "handing out jobs again" : "paused"}.`;
  });

/** @type {(route: Route) => Promise<Page>} */
export async function overviewPage(route) {
  /** @type {[{ queues: Queue[], matching: number, total: Depth & { rates: Rates } }, QueueHistory, { matching: number, busy: number }]} */
  const [{ queues, matching, total }, history, workers] = await Promise.all([
    get(["queues"], pageQuery(route)),
    get(["history"], { span: spanOf(route) }),
    get(["workers"], { max: 1 }),
  ]);
  const none = route.query.search ? empty("No queue matches.") : empty("No queue has had a job yet.", "headrace enqueue --queue mail --payload hello");
  const rows = table(queues, (it) => it.queue, [
    ["Queue", "name", (it) => [link("queues", it.queue), it.paused && badge("cancelled", "paused")]],
    ["Trend", "wide-only", (it) => sparkline(it.pending_trend)],
    ["Pending", "number", (it) => numberCell(it.pending)],
    ["Running", "number", (it) => numberCell(it.running)],
    ["Waiting", "number", (it) => numberCell(it.waiting)],
    ["Oldest", "number", (it) => (it.pending ? oldest(it) : faint(NONE))],
    ["Rate", "number", (it) => (it.rates?.completed_per_second ? rate(it.rates.completed_per_second) : faint(NONE))],
    ["Completed", "number", (it) => numberCell(it.completed)],
    ["Failed", "number", (it) => (it.failed ? h("a", { class: "failed", href: href("failed", "", { queue: it.queue }) }, count(it.failed)) : numberCell(0))],
    ["", "action", pauseOrResume],
  ], none);
  const fleet = { label: "Workers", value: compact(workers.matching), note: `${count(workers.busy)} busy`, href: href("workers") };
  return {
    title: "Queues",
    body: [
      heading("Queues", { controls: spans(route) }),
      tiles([...queueTiles(total), fleet]),
      charts(history),
      card("By queue", [rows, pager(route, matching)], filters(route, { search: "Filter queues" })),
    ],
  };
}

/** @type {(route: Route) => Promise<Page>} */
export async function queuePage(route) {
  const { name } = route;
  /** @type {[Queue, QueueHistory]} */
  const [queue, history] = await Promise.all([get(["queues", name]), get(["history"], { queue: name, span: spanOf(route) })]);
  const jobs = await jobList(route, { queue: name }, queue.pending ? "pending" : "all");
  return {
    title: name,
    body: [
      heading(name, { within: ["queues", "Queues"], controls: [spans(route), pauseOrResume(queue)] }),
      queue.paused && banner("pending", "This queue is paused. It takes jobs and hands none out."),
      tiles(queueTiles(queue, name)),
      charts(history),
      jobs,
    ],
  };
}
