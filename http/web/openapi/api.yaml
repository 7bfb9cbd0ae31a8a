# The server adds the schemas of requests.yaml and replies.yaml, and serves the whole as JSON.
openapi: 3.1.0
info:
  title: Headrace
  version: "1"
  description: >-
    Produce, work and administer jobs. `x-role` is the role that an operation needs on a server
    that has tokens. Replies may gain fields; a request with an unknown field is refused.
    The HTTP cache beneath /cache/ follows the protocols of build tools, and is not described here.
  license: { name: Apache-2.0, identifier: Apache-2.0 }
servers: [{ url: / }]
security: [{ token: [] }, {}]

paths:
  /healthz:
    get:
      operationId: live
      x-role: none
      summary: Liveness; 503 if a restart would help
      responses:
        "200": { description: Done, content: { text/plain: { schema: { type: string } } } }
        "503": { description: The cause, content: { text/plain: { schema: { type: string } } } }
  /readyz:
    get:
      operationId: ready
      x-role: none
      summary: Readiness; 503 with the cause while the server stops, its engine is away, or its executor has no gateway
      responses:
        "200": { description: Done, content: { text/plain: { schema: { type: string } } } }
        "503": { description: The cause, content: { text/plain: { schema: { type: string } } } }
  /metrics:
    get:
      operationId: metrics
      x-role: read-only
      summary: Metrics in the text format of Prometheus
      responses:
        "200": { description: Done, content: { text/plain: { schema: { type: string } } } }
        default: { $ref: "#/components/responses/Refusal" }
  /api/v1/openapi.json:
    get:
      operationId: describe
      x-role: none
      summary: This description
      responses:
        "200": { description: Done, content: { application/json: { schema: { $ref: "#/components/schemas/Description" } } } }
        default: { $ref: "#/components/responses/Refusal" }
  /api/v1/whoami:
    get:
      operationId: whoami
      x-role: any
      summary: The caller and its roles
      responses:
        "200": { description: Done, content: { application/json: { schema: { $ref: "#/components/schemas/Caller" } } } }
        default: { $ref: "#/components/responses/Refusal" }
  /api/v1/jobs:
    post:
      operationId: enqueue
      x-role: producer
      summary: Add a job; with an id, repeating it is safe
      requestBody: { required: true, content: { application/json: { schema: { $ref: "#/components/schemas/NewJob" } } } }
      responses:
        "200": { description: Done, content: { application/json: { schema: { $ref: "#/components/schemas/Enqueued" } } } }
        default: { $ref: "#/components/responses/Refusal" }
    get:
      operationId: listJobs
      x-role: read-only
      summary: Find jobs; a page may be empty and still have a next one
      parameters:
        - { name: state, in: query, description: "Only in this state", schema: { $ref: "#/components/schemas/State" } }
        - { name: queue, in: query, description: "Only in this queue", schema: { type: string } }
        - { name: set, in: query, description: "Only in this set", schema: { type: string } }
        - { name: group, in: query, description: "Only in this group", schema: { type: string } }
        - { name: worker, in: query, description: "Only those that this worker runs or ran last", schema: { type: string } }
        - { name: search, in: query, description: "Only those whose id or attribute values contain this", schema: { type: string } }
        - { name: cursor, in: query, description: "The last page's next", schema: { type: integer } }
        - { $ref: "#/components/parameters/max" }
      responses:
        "200": { description: Done, content: { application/json: { schema: { $ref: "#/components/schemas/JobPage" } } } }
        default: { $ref: "#/components/responses/Refusal" }
  /api/v1/batches:
    post:
      operationId: enqueueBatch
      x-role: producer
      summary: Add all of the jobs or none
      requestBody: { required: true, content: { application/json: { schema: { $ref: "#/components/schemas/Batch" } } } }
      responses:
        "200": { description: Done, content: { application/json: { schema: { $ref: "#/components/schemas/EnqueuedBatch" } } } }
        default: { $ref: "#/components/responses/Refusal" }
  /api/v1/jobs/{name}:
    parameters: [{ $ref: "#/components/parameters/name" }]
    get:
      operationId: showJob
      x-role: read-only
      summary: A job in full; with wait, once it has ended or the time is up
      parameters:
        - { $ref: "#/components/parameters/wait" }
      responses:
        "200": { description: Done, content: { application/json: { schema: { $ref: "#/components/schemas/Job" } } } }
        default: { $ref: "#/components/responses/Refusal" }
  /api/v1/jobs/{name}/action:
    parameters: [{ $ref: "#/components/parameters/name" }]
    get:
      operationId: showAction
      x-role: read-only
      summary: A build action's command, outcome and output; needs a gateway
      responses:
        "200": { description: Done, content: { application/json: { schema: { $ref: "#/components/schemas/Action" } } } }
        default: { $ref: "#/components/responses/Refusal" }
  /api/v1/jobs/{name}/cancel:
    parameters: [{ $ref: "#/components/parameters/name" }]
    post:
      operationId: cancelJob
      x-role: producer
      summary: Cancel a job; a finished one stays as it is
      responses:
        "200": { description: Done, content: { application/json: { schema: { $ref: "#/components/schemas/Status" } } } }
        default: { $ref: "#/components/responses/Refusal" }
  /api/v1/jobs/{name}/rerun:
    parameters: [{ $ref: "#/components/parameters/name" }]
    post:
      operationId: rerunJob
      x-role: producer
      summary: Queue a finished job again
      responses:
        "200": { description: Done, content: { application/json: { schema: { $ref: "#/components/schemas/Status" } } } }
        default: { $ref: "#/components/responses/Refusal" }
  /api/v1/jobs/{name}/priority:
    parameters: [{ $ref: "#/components/parameters/name" }]
    post:
      operationId: prioritizeJob
      x-role: producer
      summary: Change a job's priority
      requestBody: { required: true, content: { application/json: { schema: { $ref: "#/components/schemas/NewPriority" } } } }
      responses:
        "200": { description: Done, content: { application/json: { schema: { $ref: "#/components/schemas/Status" } } } }
        default: { $ref: "#/components/responses/Refusal" }
  /api/v1/jobs/{name}/force:
    parameters: [{ $ref: "#/components/parameters/name" }]
    post:
      operationId: forceJob
      x-role: admin
      summary: Free a job from its delay, dependencies and windows
      responses:
        "200": { description: Done, content: { application/json: { schema: { $ref: "#/components/schemas/Status" } } } }
        default: { $ref: "#/components/responses/Refusal" }
  /api/v1/events:
    get:
      operationId: events
      x-role: read-only
      summary: State changes after a cursor; give at most one of job, set and queue
      parameters:
        - { name: after, in: query, description: "The last reply's cursor; without it, from now", schema: { type: integer } }
        - { name: job, in: query, description: "Only of this job", schema: { type: string } }
        - { name: set, in: query, description: "Only in this set", schema: { type: string } }
        - { name: queue, in: query, description: "Only in this queue", schema: { type: string } }
        - { $ref: "#/components/parameters/wait" }
        - { $ref: "#/components/parameters/max" }
      responses:
        "200": { description: Done, content: { application/json: { schema: { $ref: "#/components/schemas/Events" } } } }
        default: { $ref: "#/components/responses/Refusal" }
  /api/v1/claims:
    post:
      operationId: claim
      x-role: worker
      summary: Lease jobs; none if nothing fits within the wait
      requestBody: { required: true, content: { application/json: { schema: { $ref: "#/components/schemas/Claim" } } } }
      responses:
        "200": { description: Done, content: { application/json: { schema: { $ref: "#/components/schemas/Claims" } } } }
        default: { $ref: "#/components/responses/Refusal" }
  /api/v1/heartbeats:
    post:
      operationId: heartbeat
      x-role: worker
      summary: Keep a worker in the registry
      requestBody: { required: true, content: { application/json: { schema: { $ref: "#/components/schemas/Claim" } } } }
      responses:
        "200": { description: Done, content: { application/json: { schema: { $ref: "#/components/schemas/WorkerName" } } } }
        default: { $ref: "#/components/responses/Refusal" }
  /api/v1/jobs/{name}/renew:
    parameters: [{ $ref: "#/components/parameters/name" }]
    post:
      operationId: renew
      x-role: worker
      summary: Extend a lease
      requestBody: { required: true, content: { application/json: { schema: { $ref: "#/components/schemas/Renewal" } } } }
      responses:
        "200": { description: Done, content: { application/json: { schema: { $ref: "#/components/schemas/Status" } } } }
        default: { $ref: "#/components/responses/Refusal" }
  /api/v1/jobs/{name}/complete:
    parameters: [{ $ref: "#/components/parameters/name" }]
    post:
      operationId: complete
      x-role: worker
      summary: Report that a job is done; repeating it is safe
      requestBody: { required: true, content: { application/json: { schema: { $ref: "#/components/schemas/Completion" } } } }
      responses:
        "200": { description: Done, content: { application/json: { schema: { $ref: "#/components/schemas/Status" } } } }
        default: { $ref: "#/components/responses/Refusal" }
  /api/v1/jobs/{name}/fail:
    parameters: [{ $ref: "#/components/parameters/name" }]
    post:
      operationId: fail
      x-role: worker
      summary: Report that a job failed, for good or for this attempt
      requestBody: { required: true, content: { application/json: { schema: { $ref: "#/components/schemas/Failure" } } } }
      responses:
        "200": { description: Done, content: { application/json: { schema: { $ref: "#/components/schemas/Status" } } } }
        default: { $ref: "#/components/responses/Refusal" }
  /api/v1/jobs/{name}/release:
    parameters: [{ $ref: "#/components/parameters/name" }]
    post:
      operationId: release
      x-role: worker
      summary: Give a job back with no attempt spent
      requestBody: { required: true, content: { application/json: { schema: { $ref: "#/components/schemas/Release" } } } }
      responses:
        "200": { description: Done, content: { application/json: { schema: { $ref: "#/components/schemas/Status" } } } }
        default: { $ref: "#/components/responses/Refusal" }
  /api/v1/jobs/{name}/snooze:
    parameters: [{ $ref: "#/components/parameters/name" }]
    post:
      operationId: snooze
      x-role: worker
      summary: Give a job back to wait for a time, with no attempt spent
      requestBody: { required: true, content: { application/json: { schema: { $ref: "#/components/schemas/Snooze" } } } }
      responses:
        "200": { description: Done, content: { application/json: { schema: { $ref: "#/components/schemas/Status" } } } }
        default: { $ref: "#/components/responses/Refusal" }
  /api/v1/queues:
    get:
      operationId: listQueues
      x-role: read-only
      summary: Queues, the deepest first, and the total of all
      parameters:
        - { $ref: "#/components/parameters/search" }
        - { $ref: "#/components/parameters/offset" }
        - { $ref: "#/components/parameters/max" }
      responses:
        "200": { description: Done, content: { application/json: { schema: { $ref: "#/components/schemas/QueuePage" } } } }
        default: { $ref: "#/components/responses/Refusal" }
  /api/v1/queues/{name}:
    parameters: [{ $ref: "#/components/parameters/name" }]
    get:
      operationId: showQueue
      x-role: read-only
      summary: One queue
      responses:
        "200": { description: Done, content: { application/json: { schema: { $ref: "#/components/schemas/Queue" } } } }
        default: { $ref: "#/components/responses/Refusal" }
  /api/v1/queues/{name}/pause:
    parameters: [{ $ref: "#/components/parameters/name" }]
    post:
      operationId: pause
      x-role: admin
      summary: Stop a queue from handing out jobs
      responses:
        "200": { description: Done, content: { application/json: { schema: { $ref: "#/components/schemas/Queue" } } } }
        default: { $ref: "#/components/responses/Refusal" }
  /api/v1/queues/{name}/resume:
    parameters: [{ $ref: "#/components/parameters/name" }]
    post:
      operationId: resume
      x-role: admin
      summary: Let it hand out jobs again
      responses:
        "200": { description: Done, content: { application/json: { schema: { $ref: "#/components/schemas/Queue" } } } }
        default: { $ref: "#/components/responses/Refusal" }
  /api/v1/history:
    get:
      operationId: history
      x-role: read-only
      summary: Up to 300 readings from the last day
      parameters:
        - { name: queue, in: query, description: "Of this queue; without it, of all", schema: { type: string } }
        - { name: span, in: query, description: "How far back; 10m by default", schema: { $ref: "#/components/schemas/Duration" } }
      responses:
        "200": { description: Done, content: { application/json: { schema: { $ref: "#/components/schemas/History" } } } }
        default: { $ref: "#/components/responses/Refusal" }
  /api/v1/workers:
    get:
      operationId: listWorkers
      x-role: read-only
      summary: The registry, by name
      parameters:
        - { $ref: "#/components/parameters/search" }
        - { $ref: "#/components/parameters/offset" }
        - { $ref: "#/components/parameters/max" }
      responses:
        "200": { description: Done, content: { application/json: { schema: { $ref: "#/components/schemas/WorkerPage" } } } }
        default: { $ref: "#/components/responses/Refusal" }
  /api/v1/workers/{name}:
    parameters: [{ $ref: "#/components/parameters/name" }]
    get:
      operationId: showWorker
      x-role: read-only
      summary: One worker
      responses:
        "200": { description: Done, content: { application/json: { schema: { $ref: "#/components/schemas/Worker" } } } }
        default: { $ref: "#/components/responses/Refusal" }
  /api/v1/workers/{name}/quarantine:
    parameters: [{ $ref: "#/components/parameters/name" }]
    put:
      operationId: quarantine
      x-role: admin
      summary: Drain a worker, which keeps its jobs and gets no more
      responses:
        "200": { description: Done, content: { application/json: { schema: { $ref: "#/components/schemas/Quarantine" } } } }
        default: { $ref: "#/components/responses/Refusal" }
    delete:
      operationId: liftQuarantine
      x-role: admin
      summary: Hand it jobs again
      responses:
        "200": { description: Done, content: { application/json: { schema: { $ref: "#/components/schemas/Quarantine" } } } }
        default: { $ref: "#/components/responses/Refusal" }
  /api/v1/reload:
    post:
      operationId: reload
      x-role: admin
      summary: Make the engine read its config file again
      responses:
        "200": { description: Done, content: { application/json: { schema: { $ref: "#/components/schemas/Warnings" } } } }
        default: { $ref: "#/components/responses/Refusal" }
  /api/v1/migrate:
    post:
      operationId: migrate
      x-role: admin
      summary: Route the queued jobs again under the rules now in force
      requestBody: { required: true, content: { application/json: { schema: { $ref: "#/components/schemas/Migration" } } } }
      responses:
        "200": { description: Done, content: { application/json: { schema: { $ref: "#/components/schemas/Moves" } } } }
        default: { $ref: "#/components/responses/Refusal" }
  /api/v1/sets:
    get:
      operationId: listSets
      x-role: read-only
      summary: Job sets and workflow runs, newest first
      parameters:
        - { $ref: "#/components/parameters/search" }
        - { $ref: "#/components/parameters/offset" }
        - { $ref: "#/components/parameters/max" }
      responses:
        "200": { description: Done, content: { application/json: { schema: { $ref: "#/components/schemas/SetPage" } } } }
        default: { $ref: "#/components/responses/Refusal" }
  /api/v1/sets/{name}:
    parameters: [{ $ref: "#/components/parameters/name" }]
    get:
      operationId: showSet
      x-role: read-only
      summary: A set's jobs, counted by state
      responses:
        "200": { description: Done, content: { application/json: { schema: { $ref: "#/components/schemas/Set" } } } }
        default: { $ref: "#/components/responses/Refusal" }
  /api/v1/sets/{name}/graph:
    parameters: [{ $ref: "#/components/parameters/name" }]
    get:
      operationId: showGraph
      x-role: read-only
      summary: A set's first 1,000 jobs and the dependencies among them
      responses:
        "200": { description: Done, content: { application/json: { schema: { $ref: "#/components/schemas/Graph" } } } }
        default: { $ref: "#/components/responses/Refusal" }
  /api/v1/sets/{name}/seal:
    parameters: [{ $ref: "#/components/parameters/name" }]
    post:
      operationId: sealSet
      x-role: producer
      summary: Close a set to new jobs
      responses:
        "200": { description: Done, content: { application/json: { schema: { $ref: "#/components/schemas/Set" } } } }
        default: { $ref: "#/components/responses/Refusal" }
  /api/v1/sets/{name}/cancel:
    parameters: [{ $ref: "#/components/parameters/name" }]
    post:
      operationId: cancelSet
      x-role: producer
      summary: Seal a set and cancel its unfinished jobs
      responses:
        "200": { description: Done, content: { application/json: { schema: { $ref: "#/components/schemas/Set" } } } }
        default: { $ref: "#/components/responses/Refusal" }
  /api/v1/sets/{name}/priority:
    parameters: [{ $ref: "#/components/parameters/name" }]
    post:
      operationId: prioritizeSet
      x-role: producer
      summary: Change the priority of its unfinished jobs
      requestBody: { required: true, content: { application/json: { schema: { $ref: "#/components/schemas/NewPriority" } } } }
      responses:
        "200": { description: Done, content: { application/json: { schema: { $ref: "#/components/schemas/Set" } } } }
        default: { $ref: "#/components/responses/Refusal" }
  /api/v1/cluster:
    get:
      operationId: showCluster
      x-role: read-only
      summary: The members of the cluster; none for an engine that runs alone
      responses:
        "200": { description: Done, content: { application/json: { schema: { $ref: "#/components/schemas/Cluster" } } } }
        default: { $ref: "#/components/responses/Refusal" }
  /api/v1/schedules:
    get:
      operationId: listSchedules
      x-role: read-only
      summary: Schedules, by name
      parameters:
        - { $ref: "#/components/parameters/search" }
        - { $ref: "#/components/parameters/offset" }
        - { $ref: "#/components/parameters/max" }
      responses:
        "200": { description: Done, content: { application/json: { schema: { $ref: "#/components/schemas/SchedulePage" } } } }
        default: { $ref: "#/components/responses/Refusal" }
  /api/v1/schedules/{name}:
    parameters: [{ $ref: "#/components/parameters/name" }]
    put:
      operationId: putSchedule
      x-role: admin
      summary: Add or replace a schedule
      requestBody: { required: true, content: { application/json: { schema: { $ref: "#/components/schemas/NewSchedule" } } } }
      responses:
        "200": { description: Done, content: { application/json: { schema: { $ref: "#/components/schemas/Schedule" } } } }
        default: { $ref: "#/components/responses/Refusal" }
    delete:
      operationId: deleteSchedule
      x-role: admin
      summary: Remove a schedule; the jobs that it made stay
      responses:
        "200": { description: Done, content: { application/json: { schema: { $ref: "#/components/schemas/Deleted" } } } }
        default: { $ref: "#/components/responses/Refusal" }
  /api/v1/builds:
    get:
      operationId: listBuilds
      x-role: read-only
      summary: This gateway's recent builds, newest first
      parameters:
        - { $ref: "#/components/parameters/search" }
        - { $ref: "#/components/parameters/offset" }
        - { $ref: "#/components/parameters/max" }
      responses:
        "200": { description: Done, content: { application/json: { schema: { $ref: "#/components/schemas/BuildPage" } } } }
        default: { $ref: "#/components/responses/Refusal" }
  /api/v1/builds/{name}:
    parameters: [{ $ref: "#/components/parameters/name" }]
    get:
      operationId: showBuild
      x-role: read-only
      summary: One build, by its invocation id
      responses:
        "200": { description: Done, content: { application/json: { schema: { $ref: "#/components/schemas/Build" } } } }
        default: { $ref: "#/components/responses/Refusal" }

components:
  securitySchemes:
    token: { type: http, scheme: bearer }
  parameters:
    name:
      name: name
      in: path
      required: true
      description: An id or name, percent-encoded. For `.` or `..`, write `-` and add the query `name=..`.
      schema: { type: string, minLength: 1 }
    search: { name: search, in: query, description: Only names that contain this, schema: { type: string } }
    offset: { name: offset, in: query, description: Entries to skip, schema: { type: integer, minimum: 0 } }
    max: { name: max, in: query, schema: { type: integer, minimum: 1, maximum: 1000, default: 100 } }
    wait: { name: wait, in: query, description: At most 5m, schema: { $ref: "#/components/schemas/Duration" } }
  responses:
    Refusal:
      description: Only after `outcome-unknown` may the request have changed anything
      content: { application/json: { schema: { $ref: "#/components/schemas/Error" } } }
