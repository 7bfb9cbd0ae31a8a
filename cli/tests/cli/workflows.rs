//! Workflows on real workers.

use std::fs;

use crate::harness::{Farm, Process, eventually, in_repository};

/// Logs each start, and holds a job back for as long as the test keeps a file for it.
const GATED_SHELL: &str = r#"
echo "$HEADRACE_JOB_ID" >> started
while [ -e "hold-$HEADRACE_ATTR_COMMIT-$HEADRACE_ATTR_JOB" ]; do sleep 0.05; done
PIPELINE_PAUSE=0 exec sh -e "$1"
"#;
const TESTS: [&str; 4] = ["test:C,world", "test:C,farm", "test:POSIX,world", "test:POSIX,farm"];

/// The example pipeline, with two workers.
struct Pipeline {
    _workers: [Process; 2],
    farm: Farm,
}

impl Pipeline {
    fn start(holds: &[&str]) -> Self {
        let farm = Farm::engine("");
        fs::copy(in_repository("examples/pipeline/pipeline.yaml"), farm.path("ci.yaml")).unwrap();
        farm.write("gated.sh", GATED_SHELL);
        holds.iter().for_each(|hold| farm.write(&format!("hold-{hold}"), ""));
        let worker = || farm.spawn("work --queue ci --slots 3 --ttl 2m --script -- sh gated.sh");
        Self { _workers: [worker(), worker()], farm }
    }

    fn trigger(&self, commit: &str) -> Process {
        let line = format!("workflow run ci.yaml --id {commit} --attr commit={commit}");
        let mut run = self.farm.spawn(&line);
        run.await_output(&format!("{commit}/deploy"));
        run
    }

    fn release(&self, hold: &str) {
        fs::remove_file(self.farm.path(&format!("hold-{hold}"))).unwrap();
    }

    /// The jobs of a run that have started, sorted.
    fn started(&self, commit: &str) -> Vec<String> {
        let log = fs::read_to_string(self.farm.path("started")).unwrap_or_default();
        let jobs = log.lines().filter_map(|id| id.strip_prefix(commit)?.strip_prefix('/'));
        let mut jobs: Vec<_> = jobs.map(String::from).collect();
        jobs.sort();
        jobs
    }

    fn await_starts(&self, commit: &str, count: usize) {
        eventually("jobs to start", || (self.started(commit).len() >= count).then_some(()));
    }

    /// Lets `one` and then `three` finish, and checks that each ran every job exactly once.
    fn finish(&self, held_job: &str, mut one: Process, mut three: Process) {
        let mut every_job = [&["build", "deploy", "lint"], &TESTS[..]].concat();
        every_job.sort_unstable();
        for (commit, run) in [("one", &mut one), ("three", &mut three)] {
            self.release(&format!("{commit}-{held_job}"));
            assert_eq!(run.finish().exits(0).lines().pop().unwrap()["completed"], 7);
            assert_eq!(self.started(commit), every_job);
        }
        assert_eq!(fs::read_to_string(self.farm.path("out/deployed")).unwrap(), "one\nthree\n");
    }
}

fn three_quick_triggers(kill_engine: bool) {
    let mut pipeline = Pipeline::start(&["one-build", "three-build"]);
    let one = pipeline.trigger("one");
    pipeline.await_starts("one", 1);
    let mut two = pipeline.trigger("two");
    if kill_engine {
        pipeline.farm.restart();
    }
    let three = pipeline.trigger("three");
    assert_eq!(two.finish().exits(5).lines().pop().unwrap()["collapsed"], 7);
    assert_eq!(pipeline.farm.one("show three/build")["state"], "waiting");
    pipeline.finish("build", one, three);
    assert_eq!(pipeline.started("two"), [""; 0]);
}

#[test]
fn the_middle_one_of_three_quick_triggers_collapses() {
    three_quick_triggers(false);
}

#[test]
fn triggers_collapse_alike_with_the_engine_killed_midway() {
    three_quick_triggers(true);
}

#[test]
fn a_joins_branches_run_and_collapse_as_one_unit_across_a_restart() {
    let mut pipeline = Pipeline::start(&["one-test", "three-test"]);
    let one = pipeline.trigger("one");
    pipeline.await_starts("one", 6);
    pipeline.farm.await_state("one/lint", "completed");
    let mut two = pipeline.trigger("two");
    pipeline.farm.await_state("two/build", "completed");
    pipeline.farm.restart();
    assert_eq!(pipeline.farm.one("show two/lint")["state"], "waiting");

    let three = pipeline.trigger("three");
    let summary = two.finish().exits(5).lines().pop().unwrap();
    assert!(summary["completed"] == 1 && summary["collapsed"] == 6, "{summary}");
    pipeline.finish("test", one, three);
    assert_eq!(pipeline.started("two"), ["build"]);
}

const GATED_RELEASE: &str = "
name: release
workflow: [build, {parallel: [good, maybe]}, package, publish]
jobs:
  build: {freeze_window: '* * 1-31 1-11 ?', run_window: '0 0 25 12 *'}
  good: {}
  maybe: {run: exit $HEADRACE_ATTR_STATUS}
  package: {}
  publish: {detached: true}
";

#[test]
fn a_failed_branch_fails_the_run_and_cancels_what_follows() {
    let farm = Farm::engine("");
    let _worker = farm.spawn("work --script -- sh");
    let run = farm.feed("workflow run - --id r --force --attr status=9", GATED_RELEASE).exits(1);
    assert!(run.stdout.contains("exit status 9"), "{run:?}");
    let states = farm.run("list --set r").column("state");
    assert_eq!(states, ["completed", "completed", "failed", "cancelled"]);
}

#[test]
fn a_detached_job_starts_only_on_request() {
    let farm = Farm::engine("");
    let _worker = farm.spawn("work --script -- sh");
    farm.write("release.yaml", GATED_RELEASE);
    farm.run("workflow run release.yaml --id a --from good --attr status=0").exits(0);
    assert_eq!(farm.run("list --set a").column("id"), ["a/good", "a/maybe", "a/package"]);
    for _ in 0..2 {
        farm.run("workflow run release.yaml --id b --from publish").exits(0);
    }
    assert_eq!(farm.one("list --set b")["attempt"], 1);
    farm.run("workflow run release.yaml --from publsh").exits(1).says("did you mean `publish`?");

    let scheduled = farm.one("workflow schedule release.yaml --cron 'H H 29 2 *'");
    assert!(scheduled["name"] == "release" && scheduled["jobs"] == 4, "{scheduled}");
}

const BRANCHES: &str = "
name: branches
workflow: [build, {parallel: [lint, [unit, system]]}, deploy]
jobs: {build: {}, lint: {}, unit: {matrix: {n: [1, 2]}}, system: {}, deploy: {}}
";

/// Claims every pending job, which must be those of `ids`, and gives their leases in that order.
fn claim_exactly<const N: usize>(farm: &Farm, ids: [&str; N]) -> [String; N] {
    let claimed = farm.run("claim --max 9 --ttl 10m --wait 1m").exits(0);
    let mut leases: Vec<_> =
        claimed.column("id").into_iter().zip(claimed.column("lease")).collect();
    leases.sort();
    assert_eq!(leases.iter().map(|(id, _)| id).collect::<Vec<_>>(), ids);
    std::array::from_fn(|n| format!("{} --lease {}", leases[n].0, leases[n].1))
}

#[test]
fn a_branch_runs_in_sequence_beside_the_others_and_inside_its_stages_turn() {
    let farm = Farm::engine("");
    let complete = |lease: &String| drop(farm.one(&format!("complete {lease}")));
    farm.feed("workflow run - --id a --no-wait", BRANCHES).exits(0);
    claim_exactly(&farm, ["a/build"]).iter().for_each(complete);
    let [lint, first, second] = claim_exactly(&farm, ["a/lint", "a/unit:1", "a/unit:2"]);
    farm.feed("workflow run - --id b --from lint --no-wait", BRANCHES).exits(0);
    complete(&first);
    farm.run("claim").exits(3);
    complete(&second);
    claim_exactly(&farm, ["a/system"]).iter().for_each(complete);
    farm.run("claim").exits(3);
    complete(&lint);

    let [deploy, lint, first, second] =
        claim_exactly(&farm, ["a/deploy", "b/lint", "b/unit:1", "b/unit:2"]);
    [deploy, lint, first].iter().for_each(complete);
    farm.one(&format!("fail {second}"));
    farm.await_state("b/system", "cancelled");
    farm.await_state("b/deploy", "cancelled");
    farm.feed("workflow run - --id c --from lint --no-wait", BRANCHES).exits(0);
    claim_exactly(&farm, ["c/lint", "c/unit:1", "c/unit:2"]);

    let empty = BRANCHES.replace("[lint, ", "[lint, [], ");
    farm.feed("workflow check -", empty).exits(1).says("`parallel` needs a list");
}
