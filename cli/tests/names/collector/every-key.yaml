name: site
queue: ci
collapse: false
workflow:
  - build
  - parallel:
      - lint
      - [test, coverage]
jobs:
  build: { run: make }
  lint: { payload: make lint }
  coverage: { run: make coverage }
  test:
    run: tox -e {{matrix.python}}
    matrix: { python: [3.10, 3.13] }
    queue: tests
    priority: high
    group: g
    attempts: 2
    properties: { os: linux }
    attrs: { team: [a, b] }
    deadline: 1h
    run_window: ["* * * * *"]
    freeze_window: "0 0 1 1 *"
    zone: Europe/Paris
    affinity: a
  rollback: { detached: true, blocked_by: build, run: ./rollback }
