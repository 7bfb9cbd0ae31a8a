// The members of a replicated engine.

import { get } from "../api.js";
import { h } from "../dom.js";
import { NONE, count, duration } from "../format.js";
import { badge, banner, card, empty, faint, heading, numberCell, table, tiles } from "../components.js";

const ROLE_TONES = { leader: "completed", follower: "running", learner: "pending", awaited: "waiting" };

/** @param {Member} member */
function reachability({ reachable, silent_ms }) {
  if (reachable) return badge("completed", "up");
  return badge("failed", silent_ms == null ? "not heard from" : `silent for ${duration(silent_ms)}`);
}

/** @param {Member[]} members */
function summary(members) {
  const leader = members.find((it) => it.role === "leader");
  const voters = members.filter((it) => it.role === "leader" || it.role === "follower");
  const up = voters.filter((it) => it.reachable).length;
  const spare = up - Math.floor(voters.length / 2) - 1;
  const margin = spare < 0 ? "no majority" : spare ? `${spare} more may fail` : "no more may fail";
  const { term, committed, notice } = members[0];
  return [
    notice && banner(leader ? "pending" : "failed", `Note: ${notice}.`),
    tiles([
      { label: "Leader", value: leader ? `Node ${leader.node}` : "None", note: `term ${count(term)}`, state: leader ? "completed" : "failed" },
      { label: "Voters up", value: `${up} of ${voters.length}`, note: margin, state: spare > 0 ? "completed" : spare ? "failed" : "pending" },
      { label: "Committed", value: count(committed), note: "log entries" },
    ]),
  ];
}

/** @type {(route: Route) => Promise<Page>} */
export async function clusterPage() {
  /** @type {{ members: Member[] }} */
  const { members } = await get(["cluster"]);
  const rows = table(members, (it) => String(it.node), [
    ["Node", "", (it) => String(it.node)],
    ["Address", "name", (it) => h("bdi", {}, it.address)],
    ["Role", "", (it) => badge(ROLE_TONES[it.role], it.role)],
    ["Contact", "", reachability],
    ["Disk", "", (it) => (it.disk_full ? badge("failed", "nearly full") : faint(NONE))],
    ["Entries behind", "number", (it) => (it.behind == null ? faint(NONE) : numberCell(it.behind))],
  ], empty("The engine runs alone.", "headrace engine --node 1 --peer 1=HOST:PORT --peer 2=HOST:PORT --peer 3=HOST:PORT"));
  return { title: "Cluster", body: [heading("Cluster"), members.length > 0 && summary(members), card("", rows)] };
}
