// Charts of the queues' history.

import { h, s, update } from "./dom.js";
import { NONE, clock, compact } from "./format.js";

const WIDTH = 600;
const HEIGHT = 150;
/** Points further apart than this many usual steps have an outage between them. */
const GAP_STEPS = 4;
/** A chart spans at least this, even if the server has only just started. */
const MIN_SPAN_MS = 60_000;

/** @typedef {{ label: string, state: string, value: (point: Point) => number | null }} Series */

/** Where the pointer is over each chart, from 0 to 1, kept across updates. @type {Map<string, number>} */
const pointers = new Map();

/** The least round number, with a whole half, that is not below `value`. @param {number} value */
function ceiling(value) {
  const unit = 10 ** Math.floor(Math.log10(Math.max(value, 1)));
  return unit * ([2, 4, 6, 8].find((steps) => steps * unit >= value) ?? 10);
}

/** The same for milliseconds. @param {number} ms */
export function timeCeiling(ms) {
  const unit = [3_600_000, 60_000].find((unit) => ms >= unit) ?? 1;
  return unit * ceiling(Math.max(ms, 10) / unit);
}

/** @type {(runs: number[][][], floor: number) => { line: string, area: string }} */
function paths(runs, floor) {
  const join = (/** @type {number[][]} */ run) => run.map(([x, y]) => `${x.toFixed(1)},${y.toFixed(1)}`).join("L");
  return {
    line: runs.map((run) => `M${join(run)}h0`).join(""),
    area: runs.map((run) => `M${run[0][0]},${floor}L${join(run)}V${floor}Z`).join(""),
  };
}

/** @type {(state: string, drawn: { line: string, area: string }) => SVGElement} */
const seriesPaths = (state, { line, area }) =>
  s("g", { class: state }, s("path", { class: "area", d: area }), s("path", { class: "line", d: line }));

/**
 * @param {string} title
 * @param {QueueHistory} history
 * @param {Series[]} all
 * @param {(value: number) => string} format
 */
export function chart(title, history, all, format = compact, round = ceiling) {
  const { points, now_ms } = history;
  const spanMs = Math.min(history.span_ms, Math.max(MIN_SPAN_MS, now_ms - (points[0]?.at_ms ?? now_ms)));
  const x = (/** @type {Point} */ point) => WIDTH * (1 - (now_ms - point.at_ms) / spanMs);
  const top = round(Math.max(0, ...all.flatMap(({ value }) => points.map((point) => value(point) ?? 0))));
  const steps = points.slice(1).map((point, index) => point.at_ms - points[index].at_ms).sort((a, b) => a - b);
  const gapMs = GAP_STEPS * (steps[steps.length >> 1] ?? 0);

  const traces = () => all.toReversed().map(({ state, value }) => {
    /** @type {number[][][]} */
    const runs = [];
    let lastMs = -Infinity;
    for (const point of points) {
      const amount = value(point);
      if (amount == null) continue;
      if (point.at_ms - lastMs > gapMs) runs.push([]);
      runs[runs.length - 1].push([x(point), HEIGHT * (1 - amount / top)]);
      lastMs = point.at_ms;
    }
    return seriesPaths(state, paths(runs, HEIGHT));
  });

  /** @returns {Child} */
  const content = () => {
    const pointer = pointers.get(title);
    const shown = (pointer == null ? null : points.find((point) => x(point) >= pointer * WIDTH)) ?? points.at(-1);
    const legend = all.map(({ label, state, value }) => {
      const amount = shown && value(shown);
      return h("span", { class: `key ${state}` }, label, h("b", {}, amount == null ? NONE : format(amount)));
    });
    const plot = { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, preserveAspectRatio: "none", role: "img", "aria-label": `${title} over time` };
    return [
      h("header", {}, h("h2", {}, title), pointer != null && shown && h("span", { class: "faint" }, clock(shown.at_ms, true))),
      h("div", { class: "legend" }, legend),
      h("div", { class: "plot" },
        h("div", { class: "amounts" }, [top, top / 2].map((amount) => h("span", {}, format(amount))), h("span", {}, "0")),
        s("svg", { ...plot, onpointermove: follow, onpointerleave: follow },
          s("path", { class: "grid", d: [0, 0.5, 1].map((share) => `M0,${share * HEIGHT}H${WIDTH}`).join("") }),
          traces(),
          pointer != null && shown && s("path", { class: "cursor", d: `M${x(shown)},0V${HEIGHT}` })),
        h("div", { class: "times" }, [1, 0.5, 0].map((share) => h("span", {}, clock(now_ms - share * spanMs, spanMs < 300_000))))),
    ];
  };

  /** @param {PointerEvent & { currentTarget: Element }} event */
  function follow({ type, clientX, currentTarget }) {
    const { left, width } = currentTarget.getBoundingClientRect();
    if (type === "pointerleave") pointers.delete(title);
    else pointers.set(title, (clientX - left) / width);
    update(/** @type {Element} */ (currentTarget.closest(".chart")), content());
  }

  return h("section", { class: "card chart" }, content());
}

/** @param {number[]} values */
export function sparkline(values) {
  const top = Math.max(...values);
  const run = values.map((value, index) => [(100 * index) / (values.length - 1), 22 - (20 * value) / top]);
  return values.length > 1 && top > 0 &&
    s("svg", { class: "spark", viewBox: "0 0 100 24", preserveAspectRatio: "none", "aria-hidden": "true" }, seriesPaths("pending", paths([run], 24)));
}
