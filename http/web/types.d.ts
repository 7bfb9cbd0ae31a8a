// The parts of the API's objects that the dashboard reads. openapi/ describes them in full.

type Child = Node | string | number | false | null | undefined | Child[];
type Query = Record<string, string | number | null | undefined>;
type Pairs = Record<string, string | string[]>;
type Role = "read-only" | "producer" | "worker" | "admin";

interface Route { name: string; query: Record<string, string> }
interface Page { title: string; body: Child }

interface Caller { name: string | null; roles: Role[]; version: string; gateway: boolean }

interface Rates { completed_per_second: number; failed_per_second: number; mean_wait_ms: number | null }
interface Depth { waiting: number; pending: number; running: number; oldest_pending_ms: number }
interface Point extends Depth, Rates { at_ms: number }
interface QueueHistory { now_ms: number; span_ms: number; points: Point[] }

interface Queue extends Depth {
  queue: string;
  completed: number;
  failed: number;
  paused: boolean;
  rates: Rates | null;
  pending_trend: number[];
}

interface JobSummary {
  id: string;
  queue: string;
  state: string;
  reason: string;
  priority: number;
  group: string;
  set: string;
  attempt: number;
  attempts: number;
  worker: string;
  properties: Pairs;
  attrs: Pairs;
  created_at: string;
  finished_at: string | null;
}

interface Attempt { worker: string; started_at: string; ended_at: string | null; end: string | null; reason: string }

interface Job extends JobSummary {
  kind: string;
  unique: string;
  deadline_ms: number | null;
  after: string[];
  after_resolved: string[];
  lock: string;
  blocked_by: string[];
  run_window: string[];
  freeze_window: string[];
  learned_memory_bytes: number | null;
  payload: string;
  payload_base64?: string;
  progress: string;
  progress_base64?: string;
  result: string;
  result_base64?: string;
  history: Attempt[];
}

interface Output { text: string; size_bytes: number }

interface Action {
  timeout_ms: number;
  arguments: string[] | null;
  exit_code: number | null;
  error: string;
  output_files: { path: string; size_bytes: number }[];
  phases: Record<"inputs_ms" | "command_ms" | "outputs_ms", number | null> | null;
  peak_memory_bytes: number | null;
  stdout: Output | null;
  stderr: Output | null;
}

interface WorkerInfo {
  worker: string;
  kind: string;
  queues: string[];
  selector: string;
  properties: Pairs;
  running: number;
  total: Record<string, number>;
  free: Record<string, number>;
  silent_ms: number;
  quarantined: boolean;
}

interface JobSet extends Record<"queued" | "running" | "completed" | "failed" | "cancelled" | "collapsed" | "expired", number> {
  set: string;
  resolved: boolean;
  created_at?: string;
}

interface GraphJob extends JobSummary { started_at: string | null; dependency_list: number }
interface Graph { set: JobSet; jobs: GraphJob[]; dependency_lists: number[][]; truncated: boolean }

interface Schedule {
  name: string;
  cron: string;
  zone: string;
  jobs: number;
  last_tick_at: string | null;
  next_tick_at: string | null;
  error: string;
}

interface Member {
  node: number;
  address: string;
  role: "leader" | "follower" | "learner" | "awaited";
  reachable: boolean;
  silent_ms: number | null;
  behind: number | null;
  disk_full: boolean;
  term: number;
  committed: number;
  notice: string;
}

interface Build extends Record<"cache_hits" | "executions" | "open" | "failed", number> {
  invocation: string;
  tool: string;
  repository: string;
  branch: string;
  started_at: string;
  active_at: string;
  cache_hit_rate: number | null;
  failures: { id: string; target: string }[];
}
