// Draws a job set from left to right. Jobs with the same dependencies and the same dependents
// share a box, so that two stages of many jobs have one line between them.

import { s } from "./dom.js";
import { between, duration } from "./format.js";
import { href } from "./components.js";

const BOX_WIDTH = 216;
const ROW = 32;
const PAD = 5;
const COLUMN_GAP = 52;
const BOX_GAP = 18;
const MARGIN = 20;
const MAX_ROWS = 16;
const MAX_NAME_CHARS = 19;
/** In a box too full to show all, these come first. */
const URGENCY = ["failed", "expired", "running"];
const MARKS = new Map([
  ["completed", "m-3.2 0 2.2 2.4 4.2-4.6"],
  ["failed", "m-2.6-2.6 5.2 5.2m0-5.2-5.2 5.2"],
  ["expired", "m0-3.5v3.5l2.4 1.6"],
  ["running", "m-1.5-3 4 3-4 3z"],
  ["cancelled", "m-3 0h6"],
  ["collapsed", "m-3 0h6"],
]);

/** @typedef {{ jobs: GraphJob[], parents: Set<Box>, children: Box[], column: number, y: number, height: number }} Box */

/** @type {(graph: Graph) => Box[]} */
function group({ jobs, dependency_lists: lists }) {
  const neededBy = jobs.map(() => /** @type {number[]} */ ([]));
  lists.forEach((list, number) => list.forEach((job) => neededBy[job].push(number)));
  /** @type {Map<string, Box>} */
  const boxes = new Map();
  const boxOf = jobs.map((job, index) => {
    const key = `${job.dependency_list} ${neededBy[index]}`;
    const box = boxes.get(key) ?? { jobs: [], parents: new Set(), children: [], column: 0, y: 0, height: 0 };
    boxes.set(key, box);
    box.jobs.push(job);
    return box;
  });
  for (const box of boxes.values()) {
    box.parents = new Set(lists[box.jobs[0].dependency_list].map((job) => boxOf[job]));
    box.parents.forEach((parent) => parent.children.push(box));
    box.height = ROW * Math.min(box.jobs.length, MAX_ROWS + 1) + 2 * PAD;
  }
  return [...boxes.values()];
}

/** Puts each box to the right of its parents, and as level with them as there is room for. @param {Box[]} boxes */
function layOut(boxes) {
  const unplaced = new Map(boxes.map((box) => [box, box.parents.size]));
  const ready = boxes.filter((box) => !box.parents.size);
  for (const box of ready) {
    for (const child of box.children) {
      child.column = Math.max(child.column, box.column + 1);
      unplaced.set(child, (unplaced.get(child) ?? 0) - 1);
      if (!unplaced.get(child)) ready.push(child);
    }
  }
  const level = (/** @type {Box} */ box) => (box.parents.size ? Math.min(...[...box.parents].map(({ y }) => y)) : MARGIN);
  /** @type {Box[][]} */
  const columns = [];
  for (const box of boxes) (columns[box.column] ??= []).push(box);
  columns.forEach((column) => {
    let free = MARGIN;
    for (const box of column.sort((a, b) => level(a) - level(b))) {
      box.y = Math.max(free, level(box));
      free = box.y + box.height + BOX_GAP;
    }
  });
}

const left = (/** @type {Box} */ box) => MARGIN + box.column * (BOX_WIDTH + COLUMN_GAP);

/** @type {(from: Box, to: Box) => SVGElement} */
function edge(from, to) {
  const [x, y1, y2] = [left(to) - COLUMN_GAP, from.y + PAD + ROW / 2, to.y + PAD + ROW / 2];
  const middle = x + COLUMN_GAP / 2;
  const met = from.jobs.every((job) => job.state === "completed");
  const d = `M${left(from) + BOX_WIDTH},${y1}H${x}C${middle},${y1} ${middle},${y2} ${left(to)},${y2}m-6,-4 6,4-6,4`;
  return s("path", { class: met ? "edge met" : "edge", d });
}

/** @type {(job: GraphJob, set: string, y: number) => SVGElement} */
function row(job, set, y) {
  const name = [...(job.id.startsWith(`${set}/`) ? job.id.slice(set.length + 1) : job.id)];
  const timed = job.finished_at || job.state === "running";
  const label = `${job.id}: ${job.state}${job.reason && `, ${job.reason}`}`;
  return s("a", { href: href("jobs", job.id), class: job.state, transform: `translate(0 ${y})`, "aria-label": label },
    s("title", {}, label),
    s("rect", { x: PAD, width: BOX_WIDTH - 2 * PAD, height: ROW, rx: 6 }),
    s("circle", { cx: 22, cy: ROW / 2, r: 7.5 }),
    s("path", { d: `M22,${ROW / 2}${MARKS.get(job.state) ?? ""}` }),
    s("text", { x: 38, y: ROW / 2 }, name.length > MAX_NAME_CHARS ? `${name.slice(0, 8).join("")}…${name.slice(9 - MAX_NAME_CHARS).join("")}` : name.join("")),
    timed && job.started_at && s("text", { class: "aside", x: BOX_WIDTH - 12, y: ROW / 2 }, duration(between(job.started_at, job.finished_at)).split(" ", 2).join(" ")));
}

/** @type {(box: Box, set: string) => SVGElement} */
function draw(box, set) {
  const urgency = (/** @type {GraphJob} */ job) => URGENCY.indexOf(job.state) >>> 0;
  const full = box.jobs.length > MAX_ROWS + 1;
  const shown = full ? box.jobs.toSorted((a, b) => urgency(a) - urgency(b)).slice(0, MAX_ROWS) : box.jobs;
  return s("g", { transform: `translate(${left(box)} ${box.y})` },
    s("rect", { class: "box", width: BOX_WIDTH, height: box.height, rx: 9 }),
    shown.map((job, index) => row(job, set, PAD + index * ROW)),
    full && s("text", { class: "aside", x: BOX_WIDTH - 12, y: PAD + (MAX_ROWS + 0.5) * ROW }, `and ${box.jobs.length - MAX_ROWS} more`));
}

/** @param {Graph} graph */
export function drawGraph(graph) {
  const boxes = group(graph);
  layOut(boxes);
  const width = Math.max(0, ...boxes.map(left)) + BOX_WIDTH + MARGIN;
  const height = Math.max(0, ...boxes.map((box) => box.y + box.height)) + MARGIN;
  return s("svg", { class: "graph", width, height, role: "group", "aria-label": "Jobs and their dependencies" },
    boxes.flatMap((box) => [...box.parents].map((parent) => edge(parent, box))),
    boxes.map((box) => draw(box, graph.set.set)));
}
