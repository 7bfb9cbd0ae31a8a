# The schemas of what callers send.
State: { enum: [waiting, pending, running, completed, failed, cancelled, collapsed, expired] }
Duration: { type: string, examples: [500ms, 30s, 5m] }
Priority:
  description: Lower runs first. The names stand for -3 to 3.
  oneOf: [{ type: integer }, { enum: [highest, very-high, high, medium, low, very-low, lowest] }]
Lease: { type: [string, integer], description: What the claim gave }
Text: { description: "A string gives its text; any other JSON value is kept as written" }
Names: { oneOf: [{ type: string }, { type: array, items: { type: string } }] }
Pairs: { type: object, additionalProperties: { $ref: "#/components/schemas/Names" } }
NewPairs: { type: object, description: "Each value is a text, a number, a boolean or a list of them" }
NewJob:
  description: The flags of `headrace enqueue`, by name
  type: object
  additionalProperties: false
  properties:
    id: { type: string }
    queue: { type: string }
    payload: { $ref: "#/components/schemas/Text" }
    payload_base64: { type: string }
    priority: { $ref: "#/components/schemas/Priority" }
    group: { type: string }
    properties: { $ref: "#/components/schemas/NewPairs" }
    attrs: { $ref: "#/components/schemas/NewPairs" }
    unique: { type: string }
    attempts: { type: integer }
    kind: { type: string }
    affinity: { type: string }
    size_key: { type: string }
    delay: { $ref: "#/components/schemas/Duration" }
    deadline: { $ref: "#/components/schemas/Duration" }
    run_window: { $ref: "#/components/schemas/Names" }
    freeze_window: { $ref: "#/components/schemas/Names" }
    zone: { type: string }
    unwatched_grace: { $ref: "#/components/schemas/Duration" }
    unmatched_grace: { $ref: "#/components/schemas/Duration" }
    after: { $ref: "#/components/schemas/Names" }
    limits: { $ref: "#/components/schemas/Names" }
    rates: { $ref: "#/components/schemas/Names" }
    fifo: { type: string }
    run_at: { type: string, description: RFC 3339 }
    timeout: { $ref: "#/components/schemas/Duration" }
    backoff: { $ref: "#/components/schemas/Names" }
    after_resolved: { $ref: "#/components/schemas/Names" }
    cancel_with_dependency: { type: boolean }
    set: { type: string }
    lock: { type: string }
    share_lock: { type: boolean }
    blocked_by: { $ref: "#/components/schemas/Names" }
    collapse: { enum: [true, false, "on-enqueue", "when-triggered"] }
Batch:
  type: object
  additionalProperties: false
  required: [jobs]
  properties:
    jobs: { type: array, items: { $ref: "#/components/schemas/NewJob" } }
NewPriority:
  type: object
  additionalProperties: false
  required: [priority]
  properties:
    priority: { $ref: "#/components/schemas/Priority" }
NewSchedule:
  type: object
  additionalProperties: false
  required: [cron, jobs]
  properties:
    cron: { type: string }
    zone: { type: string }
    missed: { enum: ["latest", "all", "skip"] }
    jobs: { type: array, items: { $ref: "#/components/schemas/NewJob" } }
Migration:
  type: object
  additionalProperties: false
  properties:
    dry_run: { type: boolean }
Claim:
  description: The flags of `headrace claim`, by name
  type: object
  additionalProperties: false
  properties:
    worker: { type: string, description: "By default, from the caller's address" }
    queues: { $ref: "#/components/schemas/Names" }
    selector: { type: string }
    properties: { $ref: "#/components/schemas/NewPairs" }
    resources: { type: object, additionalProperties: { type: integer } }
    allow_unmatched: { type: boolean }
    kind: { type: string }
    id: { type: string }
    max: { type: integer, description: "1 by default, and at most 1000" }
    wait: { $ref: "#/components/schemas/Duration" }
    ttl: { $ref: "#/components/schemas/Duration" }
Renewal:
  type: object
  additionalProperties: false
  required: [lease]
  properties:
    lease: { $ref: "#/components/schemas/Lease" }
    ttl: { $ref: "#/components/schemas/Duration" }
    progress: { $ref: "#/components/schemas/Text" }
Completion:
  type: object
  additionalProperties: false
  required: [lease]
  properties:
    lease: { $ref: "#/components/schemas/Lease" }
    result: { $ref: "#/components/schemas/Text" }
    result_base64: { type: string }
    used_memory: { type: integer, description: "Peak bytes" }
    used_cpu: { type: integer, description: "1000 is one core" }
Failure:
  type: object
  additionalProperties: false
  required: [lease]
  properties:
    lease: { $ref: "#/components/schemas/Lease" }
    retry: { type: boolean }
    after: { $ref: "#/components/schemas/Duration" }
    reason: { type: string }
    result: { $ref: "#/components/schemas/Text" }
    result_base64: { type: string }
Snooze:
  type: object
  additionalProperties: false
  required: [lease, for]
  properties:
    lease: { $ref: "#/components/schemas/Lease" }
    for: { $ref: "#/components/schemas/Duration" }
Release:
  type: object
  additionalProperties: false
  required: [lease]
  properties:
    lease: { $ref: "#/components/schemas/Lease" }
    shutdown: { type: boolean }
