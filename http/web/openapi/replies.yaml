# The schemas of what the server answers.
Description: { type: object, additionalProperties: true }
Error:
  type: object
  required: [error, message]
  properties:
    error: { enum: ["invalid", "unauthenticated", "forbidden", "not-found", "conflict", "lease-lost", "too-large", "unroutable", "full", "unsupported", "unavailable", "outcome-unknown"] }
    message: { type: string }
Caller:
  type: object
  required: [name, group, roles, version, gateway]
  properties:
    name: { type: [string, "null"] }
    group: { type: [string, "null"] }
    roles: { type: array, items: { type: string } }
    version: { type: string }
    gateway: { type: boolean, description: "This server has builds and their output" }
Status:
  type: object
  required: [id, queue, state]
  properties:
    id: { type: string }
    queue: { type: string }
    state: { $ref: "#/components/schemas/State" }
Enqueued:
  type: object
  allOf: [{ $ref: "#/components/schemas/Status" }]
  required: [outcome]
  properties:
    outcome: { enum: ["created", "existing", "merged"] }
EnqueuedBatch:
  type: object
  required: [jobs]
  properties:
    jobs: { type: array, items: { $ref: "#/components/schemas/Enqueued" } }
Claimed:
  type: object
  required: [id, queue, lease, attempt, ttl_ms, properties, attrs, payload]
  properties:
    id: { type: string }
    queue: { type: string }
    lease: { type: string }
    attempt: { type: integer }
    ttl_ms: { type: integer }
    properties: { $ref: "#/components/schemas/Pairs" }
    attrs: { $ref: "#/components/schemas/Pairs" }
    payload: { type: string }
    payload_base64: { type: string, description: "The exact bytes, if they are not UTF-8" }
Claims:
  type: object
  required: [jobs]
  properties:
    jobs: { type: array, items: { $ref: "#/components/schemas/Claimed" } }
JobSummary:
  type: object
  allOf: [{ $ref: "#/components/schemas/Status" }]
  required: [reason, priority, group, set, attempt, attempts, worker, properties, attrs, created_at, finished_at]
  properties:
    reason: { type: string, description: "Why it is not running, or did not complete" }
    priority: { type: integer }
    group: { type: string }
    set: { type: string }
    attempt: { type: integer }
    attempts: { type: integer }
    worker: { type: string }
    properties: { $ref: "#/components/schemas/Pairs" }
    attrs: { $ref: "#/components/schemas/Pairs" }
    created_at: { type: string, format: date-time }
    finished_at: { type: [string, "null"], format: date-time }
JobPage:
  type: object
  required: [jobs, next]
  properties:
    jobs: { type: array, items: { $ref: "#/components/schemas/JobSummary" } }
    next: { type: [integer, "null"] }
Attempt:
  type: object
  required: [lease, worker, started_at, ended_at, end, reason]
  properties:
    lease: { type: string }
    worker: { type: string }
    started_at: { type: string, format: date-time }
    ended_at: { type: [string, "null"], format: date-time }
    end: { type: [string, "null"] }
    reason: { type: string }
Job:
  type: object
  allOf: [{ $ref: "#/components/schemas/JobSummary" }]
  required: [limits, rates, fifo, run_at, timeout_ms, backoff_ms, held_by, held_until, kind, unique, delay_ms, deadline_ms, after, after_resolved, cancel_with_dependency, lock, share_lock, blocked_by, collapse, run_window, freeze_window, zone, affinity, size_key, learned_memory_bytes, learned_cpu_millis, unwatched_grace_ms, unmatched_grace_ms, payload, progress, result, history]
  properties:
    kind: { type: string }
    unique: { type: string }
    delay_ms: { type: [integer, "null"] }
    deadline_ms: { type: [integer, "null"] }
    after: { type: array, items: { type: string } }
    after_resolved: { type: array, items: { type: string } }
    cancel_with_dependency: { type: boolean }
    lock: { type: string }
    share_lock: { type: boolean }
    blocked_by: { type: array, items: { type: string } }
    collapse: { type: [string, "null"] }
    run_window: { type: array, items: { type: string } }
    freeze_window: { type: array, items: { type: string } }
    zone: { type: string }
    affinity: { type: string }
    size_key: { type: string }
    learned_memory_bytes: { type: [integer, "null"] }
    learned_cpu_millis: { type: [integer, "null"] }
    unwatched_grace_ms: { type: [integer, "null"] }
    unmatched_grace_ms: { type: [integer, "null"] }
    limits: { type: array, items: { type: string } }
    rates: { type: array, items: { type: string } }
    fifo: { type: string }
    run_at: { type: [string, "null"] }
    timeout_ms: { type: [integer, "null"] }
    backoff_ms: { type: array, items: { type: integer } }
    held_by: { type: string }
    held_until: { type: [string, "null"] }
    payload: { type: string }
    payload_base64: { type: string }
    progress: { type: string }
    progress_base64: { type: string }
    result: { type: string }
    result_base64: { type: string }
    history: { type: array, items: { $ref: "#/components/schemas/Attempt" } }
Output:
  type: object
  required: [text, size_bytes]
  properties:
    text: { type: string, description: "The last 256 KiB" }
    size_bytes: { type: integer }
OutputFile:
  type: object
  required: [path, size_bytes]
  properties:
    path: { type: string }
    size_bytes: { type: integer }
Phases:
  type: object
  required: [inputs_ms, command_ms, outputs_ms]
  properties:
    inputs_ms: { type: [integer, "null"] }
    command_ms: { type: [integer, "null"] }
    outputs_ms: { type: [integer, "null"] }
Action:
  description: What is not known yet, or has left the store, is null
  type: object
  required: [action, instance, timeout_ms, arguments, exit_code, error, output_files, phases, peak_memory_bytes, stdout, stderr]
  properties:
    action: { type: string }
    instance: { type: string }
    timeout_ms: { type: integer }
    arguments: { type: [array, "null"], items: { type: string } }
    exit_code: { type: [integer, "null"] }
    error: { type: string }
    output_files: { type: array, items: { $ref: "#/components/schemas/OutputFile" } }
    phases: { oneOf: [{ $ref: "#/components/schemas/Phases" }, { type: "null" }] }
    peak_memory_bytes: { type: [integer, "null"] }
    stdout: { oneOf: [{ $ref: "#/components/schemas/Output" }, { type: "null" }] }
    stderr: { oneOf: [{ $ref: "#/components/schemas/Output" }, { type: "null" }] }
Event:
  type: object
  allOf: [{ $ref: "#/components/schemas/Status" }]
  required: [cursor, at, set, set_resolved]
  properties:
    cursor: { type: integer }
    at: { type: string, format: date-time }
    set: { type: string }
    set_resolved: { type: boolean }
Events:
  type: object
  required: [events, cursor, gap]
  properties:
    events: { type: array, items: { $ref: "#/components/schemas/Event" } }
    cursor: { type: integer }
    gap: { type: boolean, description: "Some changes after the asked cursor are no longer held" }
Depth:
  type: object
  required: [waiting, pending, running, oldest_pending_ms]
  properties:
    waiting: { type: integer }
    pending: { type: integer }
    running: { type: integer }
    oldest_pending_ms: { type: integer }
Rates:
  type: object
  required: [completed_per_second, failed_per_second, mean_wait_ms]
  properties:
    completed_per_second: { type: number }
    failed_per_second: { type: number, description: "Failed or expired" }
    mean_wait_ms: { type: [integer, "null"] }
Queue:
  type: object
  allOf: [{ $ref: "#/components/schemas/Depth" }]
  required: [queue, completed, failed, cancelled, collapsed, expired, paused, rates, pending_trend]
  properties:
    queue: { type: string }
    completed: { type: integer }
    failed: { type: integer }
    cancelled: { type: integer }
    collapsed: { type: integer }
    expired: { type: integer }
    paused: { type: boolean }
    rates: { oneOf: [{ $ref: "#/components/schemas/Rates" }, { type: "null" }] }
    pending_trend: { type: array, items: { type: integer }, description: "The last two minutes" }
Total:
  type: object
  allOf: [{ $ref: "#/components/schemas/Depth" }]
  required: [rates]
  properties:
    rates: { $ref: "#/components/schemas/Rates" }
QueuePage:
  type: object
  required: [queues, matching, total]
  properties:
    queues: { type: array, items: { $ref: "#/components/schemas/Queue" } }
    matching: { type: integer }
    total: { $ref: "#/components/schemas/Total" }
Point:
  type: object
  allOf: [{ $ref: "#/components/schemas/Depth" }, { $ref: "#/components/schemas/Rates" }]
  required: [at_ms]
  properties:
    at_ms: { type: integer }
History:
  type: object
  required: [now_ms, span_ms, points]
  properties:
    now_ms: { type: integer }
    span_ms: { type: integer }
    points: { type: array, items: { $ref: "#/components/schemas/Point" } }
WorkerName:
  type: object
  required: [worker]
  properties:
    worker: { type: string }
Quarantine:
  type: object
  allOf: [{ $ref: "#/components/schemas/WorkerName" }]
  required: [quarantined]
  properties:
    quarantined: { type: boolean }
Worker:
  type: object
  allOf: [{ $ref: "#/components/schemas/Quarantine" }]
  required: [kind, queues, selector, properties, allow_unmatched, running, waiting_claims, total, free, silent_ms]
  properties:
    kind: { type: string }
    queues: { type: array, items: { type: string } }
    selector: { type: string }
    properties: { $ref: "#/components/schemas/Pairs" }
    allow_unmatched: { type: boolean }
    running: { type: integer }
    waiting_claims: { type: integer }
    total: { type: object, additionalProperties: { type: integer }, description: "cpu (1000 is one core), memory (bytes) and resource:NAME" }
    free: { type: object, additionalProperties: { type: integer } }
    silent_ms: { type: integer }
WorkerPage:
  type: object
  required: [workers, matching, busy]
  properties:
    workers: { type: array, items: { $ref: "#/components/schemas/Worker" } }
    matching: { type: integer }
    busy: { type: integer }
Member:
  type: object
  required: [node, address, role, reachable, silent_ms, behind, disk_full, term, committed, notice, feature_level, supported_level]
  properties:
    node: { type: integer }
    address: { type: string }
    role: { type: string, description: "leader, follower, learner or awaited" }
    reachable: { type: boolean }
    silent_ms: { type: [integer, "null"] }
    behind: { type: [integer, "null"], description: Committed entries that it lacks }
    disk_full: { type: boolean }
    feature_level: { type: [integer, "null"], description: The newest version whose features the cluster may use. }
    supported_level: { type: [integer, "null"], description: "The highest feature level that the node supports, if known." }
    term: { type: integer }
    committed: { type: integer }
    notice: { type: string, description: What the answering node waits for or finds wrong }
Cluster:
  type: object
  required: [members]
  properties:
    members: { type: array, items: { $ref: "#/components/schemas/Member" } }
Warnings:
  type: object
  required: [warnings]
  properties:
    warnings: { type: array, items: { type: string } }
Move:
  type: object
  required: [from, to, jobs]
  properties:
    from: { type: string }
    to: { type: string }
    jobs: { type: integer }
Moves:
  type: object
  required: [moves, unroutable]
  properties:
    moves: { type: array, items: { $ref: "#/components/schemas/Move" } }
    unroutable: { type: integer }
Set:
  type: object
  required: [set, queued, running, completed, failed, cancelled, collapsed, expired, sealed, resolved]
  properties:
    set: { type: string }
    queued: { type: integer }
    running: { type: integer }
    completed: { type: integer }
    failed: { type: integer }
    cancelled: { type: integer }
    collapsed: { type: integer }
    expired: { type: integer }
    sealed: { type: boolean }
    resolved: { type: boolean }
    created_at: { type: string, format: date-time, description: "Only in the list" }
SetPage:
  type: object
  required: [sets, matching]
  properties:
    sets: { type: array, items: { $ref: "#/components/schemas/Set" } }
    matching: { type: integer }
GraphJob:
  type: object
  allOf: [{ $ref: "#/components/schemas/JobSummary" }]
  required: [started_at, dependency_list]
  properties:
    started_at: { type: [string, "null"], format: date-time }
    dependency_list: { type: integer, description: "An index into dependency_lists" }
Graph:
  type: object
  required: [set, jobs, dependency_lists, truncated]
  properties:
    set: { $ref: "#/components/schemas/Set" }
    jobs: { type: array, items: { $ref: "#/components/schemas/GraphJob" } }
    dependency_lists: { type: array, items: { type: array, items: { type: integer } }, description: "Lists of indexes into jobs" }
    truncated: { type: boolean }
Schedule:
  type: object
  required: [name, cron, zone, missed, jobs, last_tick_at, next_tick_at, error]
  properties:
    name: { type: string }
    cron: { type: string }
    zone: { type: string }
    missed: { type: string }
    jobs: { type: integer }
    last_tick_at: { type: [string, "null"], format: date-time }
    next_tick_at: { type: [string, "null"], format: date-time }
    error: { type: string }
    warnings: { type: array, items: { type: string }, description: "Only in the reply to a PUT, if there are any" }
SchedulePage:
  type: object
  required: [schedules, matching]
  properties:
    schedules: { type: array, items: { $ref: "#/components/schemas/Schedule" } }
    matching: { type: integer }
Deleted:
  type: object
  required: [name, deleted]
  properties:
    name: { type: string }
    deleted: { type: boolean }
FailedAction:
  type: object
  required: [id, target]
  properties:
    id: { type: string }
    target: { type: string }
Build:
  type: object
  required: [invocation, tool, repository, branch, started_at, active_at, cache_hits, cache_misses, cache_hit_rate, executions, open, succeeded, failed, failures]
  properties:
    invocation: { type: string }
    tool: { type: string }
    repository: { type: string }
    branch: { type: string }
    started_at: { type: string, format: date-time }
    active_at: { type: string, format: date-time }
    cache_hits: { type: integer }
    cache_misses: { type: integer }
    cache_hit_rate: { type: [number, "null"] }
    executions: { type: integer }
    open: { type: integer }
    succeeded: { type: integer }
    failed: { type: integer }
    failures: { type: array, items: { $ref: "#/components/schemas/FailedAction" } }
BuildPage:
  type: object
  required: [builds, matching]
  properties:
    builds: { type: array, items: { $ref: "#/components/schemas/Build" } }
    matching: { type: integer }
