// All queues, and one.

import { get, request } from "../api.js";
import { chart, sparkline, timeCeiling } from "../chart.js";
import { control } from "../controls.js";
import { h } from "../dom.js";
import { NONE, compact, count, duration, rate } from "../format.js";
import { badge, banner, card, empty, faint, figure, filters, heading, here, href, link, pager, slice, table, tiles } from "../parts.js";
import { jobList } from "./jobs.js";

const SPANS = ["10m", "2h", "24h"];
const SMOOTHED_STEPS = 5;

/** @param {Place} place */
const spanOf = ({ query }) => query.span ?? SPANS[0];

/** @param {Place} place */
const spans = (place) =>
  h("nav", { class: "tabs", "aria-label": "Time span" }, SPANS.map((span) =>
    h("a", { href: here({ span }), "aria-current": span === spanOf(place) && "true" }, span)));

/** Jobs finish in bursts, so the rates of single steps are mostly noise. @type {(past: Past) => Past} */
function smoothed(past) {
  const points = past.points.map((point, index) => {
    const recent = past.points.slice(Math.max(0, index + 1 - SMOOTHED_STEPS), index + 1);
    const mean = (/** @type {"completed_per_second" | "failed_per_second"} */ key) => recent.reduce((sum, it) => sum + it[key], 0) / recent.length;
    return { ...point, completed_per_second: mean("completed_per_second"), failed_per_second: mean("failed_per_second") };
  });
  return { ...past, points };
}

/** @param {Past} past */
const charts = (past) =>
  h("div", { class: "charts" },
    chart("Depth", past, [
      { label: "Pending", state: "pending", value: (point) => point.pending },
      { label: "Running", state: "running", value: (point) => point.running },
      { label: "Waiting", state: "waiting", value: (point) => point.waiting },
    ]),
    chart("Jobs a second", smoothed(past), [
      { label: "Completed", state: "completed", value: (point) => point.completed_per_second },
      { label: "Failed", state: "failed", value: (point) => point.failed_per_second },
    ]),
    chart("Wait for a worker", past, [
      { label: "Mean", state: "running", value: (point) => point.mean_wait_ms },
      { label: "Oldest", state: "pending", value: (point) => point.oldest_pending_ms },
    ], duration, timeCeiling));

/** @param {Depth} depth */
const oldest = (depth) => (depth.pending ? duration(depth.oldest_pending_ms) : NONE);

/** @type {(depth: Depth & { rates: Rates | null }, queue?: string) => Parameters<typeof tiles>[0]} */
function figures(depth, queue) {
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

/** @type {(place: Place) => Promise<Page>} */
export async function overviewPage(place) {
  /** @type {[{ queues: Queue[], matching: number, total: Depth & { rates: Rates } }, Past, { matching: number, busy: number }]} */
  const [{ queues, matching, total }, past, workers] = await Promise.all([
    get(["queues"], slice(place)),
    get(["history"], { span: spanOf(place) }),
    get(["workers"], { max: 1 }),
  ]);
  const none = place.query.search ? empty("No queue matches.") : empty("No queue has had a job yet.", "headrace enqueue --queue mail --payload hello");
  const rows = table(queues, (it) => it.queue, [
    ["Queue", "name", (it) => [link("queues", it.queue), it.paused && badge("cancelled", "paused")]],
    ["Trend", "wide-only", (it) => sparkline(it.pending_trend)],
    ["Pending", "number", (it) => figure(it.pending)],
    ["Running", "number", (it) => figure(it.running)],
    ["Waiting", "number", (it) => figure(it.waiting)],
    ["Oldest", "number", (it) => (it.pending ? oldest(it) : faint(NONE))],
    ["Rate", "number", (it) => (it.rates?.completed_per_second ? rate(it.rates.completed_per_second) : faint(NONE))],
    ["Completed", "number", (it) => figure(it.completed)],
    ["Failed", "number", (it) => (it.failed ? h("a", { class: "failed", href: href("failed", "", { queue: it.queue }) }, count(it.failed)) : figure(0))],
    ["", "action", pauseOrResume],
  ], none);
  const fleet = { label: "Workers", value: compact(workers.matching), note: `${count(workers.busy)} busy`, href: href("workers") };
  return {
    title: "Queues",
    body: [
      heading("Queues", { controls: spans(place) }),
      tiles([...figures(total), fleet]),
      charts(past),
      card("By queue", [rows, pager(place, matching)], filters(place, { search: "Filter queues" })),
    ],
  };
}

/** @type {(place: Place) => Promise<Page>} */
export async function queuePage(place) {
  const { name } = place;
  /** @type {[Queue, Past]} */
  const [queue, past] = await Promise.all([get(["queues", name]), get(["history"], { queue: name, span: spanOf(place) })]);
  const jobs = await jobList(place, { queue: name }, queue.pending ? "pending" : "all");
  return {
    title: name,
    body: [
      heading(name, { within: ["queues", "Queues"], controls: [spans(place), pauseOrResume(queue)] }),
      queue.paused && banner("pending", "This queue is paused. It takes jobs and hands none out."),
      tiles(figures(queue, name)),
      charts(past),
      jobs,
    ],
  };
}
