// One job: why it stands where it does, what happened to it, and what it is.

import { cancelOrRerun, control, jobCommand } from "../controls.js";
import { get } from "../api.js";
import { h } from "../dom.js";
import { between, bytes, clock, count, duration } from "../format.js";
import { badge, banner, bar, card, chips, faint, fieldList, heading, href, link, textBlock, timestamp } from "../components.js";
import { actionParts } from "./action.js";
import { nameOf } from "./jobs.js";

const MAX_LINKS = 30;
/** The state whose colour each ending of an attempt has. */
const COLOURS = new Map([["completed", "completed"], ["failed", "failed"], ["lease-expired", "failed"], ["deadline", "expired"]]);

/** @typedef {{ state: string, label: Child, from: string, to: string | null, note?: string }} Step */

/** @param {Job} job */
function steps(job) {
  /** @type {Step[]} */
  const all = [];
  /** @type {string | null} */
  let from = job.created_at;
  for (const { worker, started_at, ended_at, end, reason } of job.history) {
    if (from) all.push({ state: "pending", label: "Queued", from, to: started_at });
    const state = end ? COLOURS.get(end) ?? "cancelled" : "running";
    const label = [h("b", {}, (end ?? "running").replace("-", " ")), " on ", link("workers", worker)];
    all.push({ state, label, from: started_at, to: ended_at, note: reason });
    from = ended_at;
  }
  if (from && (!job.finished_at || !job.history.length || between(from, job.finished_at) > 0)) {
    all.push({ state: job.state, label: job.finished_at ? `Queued until ${job.state}` : "Queued", from, to: job.finished_at });
  }
  return all;
}

/** @param {Job} job */
function timeline(job) {
  const totalMs = Math.max(1, between(job.created_at, job.finished_at));
  const rows = steps(job).map(({ state, label, from, to, note }) => {
    const lengthMs = between(from, to);
    // The present moves on between two readings, and may be behind the server's.
    const shownMs = Math.min(totalMs, Math.max(lengthMs, totalMs / 100));
    const offsetMs = Math.min(between(job.created_at, from), totalMs - shownMs);
    return h("li", {},
      h("time", { class: "faint", datetime: from, title: from }, clock(Date.parse(from), true)),
      h("div", {}, label, note && h("small", {}, note)),
      bar([["blank", offsetMs], [state, shownMs]], totalMs, state),
      h("span", { class: "number" }, duration(lengthMs)));
  });
  return card("Timeline", h("ol", { class: "timeline" }, rows), faint(duration(totalMs)));
}

/** @param {string[]} ids */
const jobLinks = (ids) =>
  ids.length > 0 && [
    ids.slice(0, MAX_LINKS).map((id) => h("div", {}, link("jobs", id))),
    ids.length > MAX_LINKS && faint(`and ${count(ids.length - MAX_LINKS)} more`),
  ];

/** @param {Job} job */
const definition = (job) =>
  card("Definition", fieldList([
    ["Id", h("code", {}, job.id)],
    ["Queue", link("queues", job.queue)],
    ["Workflow", link("workflows", job.set)],
    ["Build", link("builds", String(job.attrs.invocation ?? ""))],
    ["Group", job.group && h("a", { href: href("jobs", "", { group: job.group }) }, job.group)],
    ["Priority", job.priority],
    ["Attempts", `${job.attempt} of ${job.attempts}`],
    ["Enqueued", timestamp(job.created_at)],
    ["Finished", job.finished_at && timestamp(job.finished_at)],
    ["Deadline", job.deadline_ms && `${duration(job.deadline_ms)} after enqueue`],
    ["After", jobLinks(job.after)],
    ["After any end of", jobLinks(job.after_resolved)],
    ["Lock", job.lock],
    ["Blocked by", job.blocked_by.join(", ")],
    ["Run window", job.run_window.join(", ")],
    ["Freeze window", job.freeze_window.join(", ")],
    ["Unique key", job.kind !== "reapi" && job.unique],
    ["Learned memory", job.learned_memory_bytes && bytes(job.learned_memory_bytes)],
    ["Properties", chips(job.properties)],
    ["Attributes", chips(job.attrs)],
  ]));

/** @type {(title: string, text: string, base64?: string) => Child} */
const contents = (title, text, base64) => textBlock(title, base64 ?? text, base64 && "not text; in base64");

/** @type {(route: Route) => Promise<Page>} */
export async function jobPage({ name }) {
  /** @type {Job} */
  const job = await get(["jobs", name]);
  const { alert, summary, output } = job.kind === "reapi" ? await actionParts(job) : {
    alert: null,
    summary: null,
    output: [
      contents("Progress", job.progress, job.progress_base64),
      contents("Result", job.result, job.result_base64),
      contents("Payload", job.payload, job.payload_base64),
    ],
  };
  const force = job.state === "waiting" && control("Run now", "admin", jobCommand(job.id, "force"),
    [`Run ${job.id} now?`, "It will no longer wait for its delay, dependencies or windows. It still waits for locks.", "Run now"]);
  const why = job.finished_at ? "Why it did not complete" : "Why it is not running";
  return {
    title: nameOf(job),
    body: [
      heading(nameOf(job), { within: ["jobs", "Jobs"], status: badge(job.state), controls: [force, cancelOrRerun(job)] }),
      job.reason && !["running", "completed"].includes(job.state) && banner(job.state, h("b", {}, why), job.reason),
      alert,
      h("div", { class: "columns" }, h("div", {}, timeline(job), output), h("div", {}, summary, definition(job))),
    ],
  };
}
