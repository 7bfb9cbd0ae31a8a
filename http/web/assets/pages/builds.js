// The builds that the gateway has seen, and one.

import { get, session } from "../api.js";
import { h } from "../dom.js";
import { NONE, between, count, duration, percent } from "../format.js";
import { badge, bar, card, empty, faint, filters, heading, link, numberCell, pageQuery, pager, table, tiles, timestamp } from "../components.js";
import { jobList } from "./jobs.js";

/** A build tool does not say when it is done, so a build counts as active for this long. */
const ACTIVE_MS = 10_000;

/** @param {Build} build */
function status({ failed, open, active_at }) {
  if (failed) return badge("failed", `${count(failed)} failed`);
  return open || between(active_at) < ACTIVE_MS ? badge("running", "active") : badge("completed", "no failures");
}

/** @param {Build} build */
const source = ({ tool, repository, branch }) => [tool, repository, branch].filter(Boolean).join(" · ");

/** @param {Build} build */
const buildDuration = (build) => duration(between(build.started_at, build.open ? null : build.active_at));

/** @param {Build} build */
const hitBar = ({ cache_hit_rate: share }) => bar([["completed", share ?? 0]], 1, `${percent(share)} from the cache`);

/** @type {(route: Route) => Promise<Page>} */
export async function buildsPage(route) {
  if (!session.caller?.gateway) {
    const elsewhere = empty("Gateways keep the list of builds. Open the dashboard of one.", "headrace gateway --http 127.0.0.1:7422");
    return { title: "Builds", body: [heading("Builds"), card("", elsewhere)] };
  }
  /** @type {{ builds: Build[], matching: number }} */
  const { builds, matching } = await get(["builds"], pageQuery(route));
  const rows = table(builds, (it) => it.invocation, [
    ["Invocation", "name", (it) => [link("builds", it.invocation), h("small", {}, source(it))]],
    ["State", "", status],
    ["Cache hit rate", "", (it) => h("div", { class: "meter" }, hitBar(it), percent(it.cache_hit_rate))],
    ["Hits", "number", (it) => numberCell(it.cache_hits)],
    ["Executed", "number", (it) => numberCell(it.executions)],
    ["Length", "number wide-only", buildDuration],
    ["Started", "number", (it) => timestamp(it.started_at)],
  ], route.query.search ? empty("No build matches.") : empty("No build since this gateway started.", "bazel build --remote_executor=grpc://127.0.0.1:8980 //..."));
  return { title: "Builds", body: [heading("Builds", { controls: filters(route, { search: "Filter invocations" }) }), card("", [rows, pager(route, matching)])] };
}

/** @type {(route: Route) => Promise<Page>} */
export async function buildPage(route) {
  const { name } = route;
  /** @type {[Build | Error, Child]} */
  const [build, jobs] = await Promise.all([get(["builds", name]).catch((error) => error), jobList(route, { search: name })]);
  const within = /** @type {[string, string]} */ (["builds", "Builds"]);
  // The engine keeps a build's jobs, whichever gateway it went through.
  if (build instanceof Error) return { title: name, body: [heading(name, { within }), h("p", {}, faint(build.message)), jobs] };
  const failures = build.failures.map(({ id, target }) => link("jobs", id, target || id));
  return {
    title: name,
    body: [
      heading(name, { within, status: [status(build), faint(source(build))] }),
      tiles([
        { label: "Cache hit rate", value: percent(build.cache_hit_rate), note: hitBar(build) },
        { label: "Cache hits", value: count(build.cache_hits), state: "completed" },
        { label: "Executed", value: count(build.executions), note: build.open ? `${count(build.open)} under way` : "", state: "running" },
        { label: "Failed", value: build.executions ? count(build.failed) : NONE, state: "failed" },
        { label: "Length", value: buildDuration(build), note: ["started ", timestamp(build.started_at)] },
      ]),
      failures.length > 0 && card("Failed actions", h("div", { class: "links" }, failures)),
      jobs,
    ],
  };
}
