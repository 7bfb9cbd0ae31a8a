// Job sets, of which each run of a workflow is one.

import { get, request } from "../api.js";
import { control } from "../controls.js";
import { h } from "../dom.js";
import { count } from "../format.js";
import { drawGraph } from "../graph.js";
import { badge, banner, bar, card, empty, faint, filters, heading, link, pageQuery, pager, table, timestamp } from "../components.js";
import { jobList, rerunAll } from "./jobs.js";

/** @param {JobSet} set */
function status(set) {
  if (set.failed + set.expired) return badge("failed");
  if (!set.resolved) return set.running ? badge("running") : badge("pending", "queued");
  return badge(set.cancelled ? "cancelled" : set.collapsed ? "collapsed" : "completed");
}

/** @param {JobSet} set */
function progress(set) {
  /** @type {[string, number][]} */
  const parts = [["completed", set.completed], ["failed", set.failed + set.expired], ["cancelled", set.cancelled + set.collapsed], ["running", set.running]];
  const total = parts.reduce((sum, [, jobs]) => sum + jobs, set.queued);
  const text = `${count(set.completed)} of ${count(total)} completed`;
  return h("div", { class: "meter" }, bar(parts, total, text), faint(text));
}

/** @param {JobSet} set */
function cancel({ set, resolved }) {
  const act = () => request("POST", ["sets", set, "cancel"]).then(() => `${set} is cancelled.`);
  return !resolved && control("Cancel run", "producer", act, [`Cancel ${set}?`, "Every unfinished job is cancelled, and the set takes no more.", "Cancel all"]);
}

/** @type {(route: Route) => Promise<Page>} */
export async function workflowsPage(route) {
  /** @type {{ sets: JobSet[], matching: number }} */
  const { sets, matching } = await get(["sets"], pageQuery(route));
  const rows = table(sets, (it) => it.set, [
    ["Run or set", "name", (it) => link("workflows", it.set)],
    ["State", "", status],
    ["Progress", "", progress],
    ["Started", "number", (it) => timestamp(it.created_at)],
    ["", "action", cancel],
  ], route.query.search ? empty("No run matches.") : empty("There is no workflow run or job set.", "headrace workflow run pipeline.yaml"));
  return { title: "Workflows", body: [heading("Workflows", { controls: filters(route, { search: "Filter runs" }) }), card("", [rows, pager(route, matching)])] };
}

/** @type {(route: Route) => Promise<Page>} */
export async function workflowPage(route) {
  const { name } = route;
  /** @type {[Graph, Child]} */
  const [graph, jobs] = await Promise.all([get(["sets", name, "graph"]), jobList(route, { set: name })]);
  const failed = graph.jobs.filter((job) => job.state === "failed");
  return {
    title: name,
    body: [
      heading(name, { within: ["workflows", "Workflows"], status: status(graph.set), controls: [rerunAll(failed, "Rerun failed"), cancel(graph.set)] }),
      graph.truncated && banner("pending", `The graph shows the first ${count(graph.jobs.length)} jobs.`),
      card("Graph", h("div", { class: "scroll canvas" }, drawGraph(graph)), progress(graph.set)),
      jobs,
    ],
  };
}
