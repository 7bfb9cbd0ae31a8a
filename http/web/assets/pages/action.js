// What the job page adds for a build action.

import { Refusal, get } from "../api.js";
import { h } from "../dom.js";
import { bytes, duration } from "../format.js";
import { banner, card, empty, faint, fieldList, textBlock } from "../components.js";

/** As a shell would need it. @param {string} word */
const quoted = (word) => (/^[\w@%+=:,./-]+$/.test(word) ? word : `'${word.replaceAll("'", "'\\''")}'`);

/** @type {(title: string, output: Output | null) => Child} */
function stream(title, output) {
  if (!output) return null;
  const cut = output.size_bytes > new TextEncoder().encode(output.text).length;
  return textBlock(title, output.text, `${cut ? "the end of " : ""}${bytes(output.size_bytes)}`);
}

/** @type {(job: Job) => Promise<{ alert: Child, summary: Child, output: Child }>} */
export async function actionParts(job) {
  /** @type {Action} */
  let action;
  try {
    action = await get(["jobs", job.id, "action"]);
  } catch (error) {
    if (!(error instanceof Refusal)) throw error;
    return { alert: null, summary: null, output: card("Output", empty(error.message)) };
  }
  const { exit_code, phases, stdout, stderr } = action;
  const silence = stdout && stderr ? "The command has printed nothing." : job.state === "completed" ? "The output has left the store." : "There is no output.";
  return {
    alert: !action.error && !!exit_code && banner("failed", h("b", {}, `The command exited with ${exit_code}`), "The job completed, because the command ran to its end."),
    summary: card("Action", fieldList([
      ["Exit code", exit_code],
      ["Fetching inputs", phases && duration(phases.inputs_ms)],
      ["Command", phases && duration(phases.command_ms)],
      ["Storing outputs", phases && duration(phases.outputs_ms)],
      ["Timeout", duration(action.timeout_ms)],
      ["Peak memory", action.peak_memory_bytes ? bytes(action.peak_memory_bytes) : null],
      ["Output files", action.output_files.map((file) => h("div", {}, file.path, " ", faint(bytes(file.size_bytes))))],
    ])),
    output: [
      stream("Standard error", stderr),
      stream("Standard output", stdout),
      !stdout?.text && !stderr?.text && card("Output", empty(silence)),
      textBlock("Command", action.arguments?.map(quoted).join(" ") ?? ""),
    ],
  };
}
