//! Checks a workflow, and turns its stages into jobs.
//!
//! The engine knows nothing of workflows. A stage's jobs depend on those of the stage before and
//! share one lock, which makes the stage a unit: it runs for one trigger at a time, and a newer
//! trigger that reaches it replaces an older one that still waits there.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;

use headrace_wire::{Collapse, JobSpec, Windows, check_name};

use crate::file::{JobEntry, WorkflowFile, line_of};
use crate::matrix::{self, Combination};
use crate::source::{FileError, SourceFile};
use crate::spelling::did_you_mean;
use crate::values::HumanDurations;

/// With every job of a stage waiting for every job of the last, this bounds a run's dependencies.
const MAX_WORKFLOW_JOBS: usize = 1000;

/// A workflow file that has passed its checks.
#[derive(Clone, Debug)]
pub struct Workflow {
    name: String,
    stages: Vec<Stage>,
}

/// Jobs that run together, once those of the stage before have completed.
#[derive(Clone, Debug)]
pub struct Stage {
    pub(crate) names: Vec<String>,
    /// For each name but the first of its branch, the one before it.
    follows: BTreeMap<String, String>,
    detached: bool,
    jobs: Vec<JobSpec>,
}

impl Stage {
    /// Whether it starts only by a trigger that names it, and not after the stage before.
    pub fn is_detached(&self) -> bool {
        self.detached
    }

    /// Its jobs, with no prefix to their ids, no set, and only the dependencies inside the stage.
    pub fn jobs(&self) -> &[JobSpec] {
        &self.jobs
    }

    fn new(branches: &[Vec<String>], detached: bool) -> Self {
        let pairs = branches.iter().flat_map(|branch| branch.windows(2));
        let follows = pairs.map(|pair| (pair[1].clone(), pair[0].clone())).collect();
        Self { names: branches.concat(), follows, detached, jobs: Vec::new() }
    }

    /// A stage that started while one of its jobs was blocked would hold its lock and wait, and two
    /// such stages could wait for each other for ever.
    fn share_blockers(&mut self) {
        let all: BTreeSet<_> = self.jobs.iter().flat_map(|job| job.blocked_by.clone()).collect();
        self.jobs.iter_mut().for_each(|job| job.blocked_by = all.iter().cloned().collect());
    }
}

impl Workflow {
    /// Reads and checks a workflow file.
    ///
    /// Cron patterns and time zones are the engine's to define, so `check_windows` judges each
    /// job's run and freeze windows. `headrace_engine::calendar::Calendar::parse` is such a check.
    pub fn parse<T, E: Display>(
        source: &SourceFile,
        check_windows: impl Fn(&Windows) -> Result<T, E>,
    ) -> Result<Self, FileError> {
        let file = WorkflowFile::parse(source)?;
        let name = file.name.value.clone();
        check_name("`name`", &name).map_err(|cause| source.error(line_of(&file.name), cause))?;
        let mut stages = assign_stages(&file, source)?;
        let locks: Vec<_> = stages.iter().map(|stage| stage.names.clone()).collect();
        let lock_of = |job: &str| {
            let names = locks.iter().find(|names| names.iter().any(|name| name == job))?;
            Some(format!("{name}/{}", names[0]))
        };

        let mut ids = BTreeSet::new();
        let mut ids_by_name = BTreeMap::<String, Vec<String>>::new();
        for stage in &mut stages {
            for job_name in &stage.names {
                let entry = &file.jobs[job_name];
                let error =
                    |cause| source.error(line_of(entry), format!("job `{job_name}`: {cause}"));
                let before = stage.follows.get(job_name).and_then(|name| ids_by_name.get(name));
                let before = before.cloned().unwrap_or_default();
                for combination in matrix::combinations(&entry.value.matrix).map_err(error)? {
                    let job = job_spec(&file, job_name, &entry.value, &combination, lock_of)
                        .map_err(error)?;
                    check_windows(&job.windows).map_err(|cause| error(cause.to_string()))?;
                    if !ids.insert(job.id.clone()) {
                        return Err(error(format!("`{}` comes twice", job.id)));
                    }
                    if ids.len() > MAX_WORKFLOW_JOBS {
                        return Err(error(format!("over the limit of {MAX_WORKFLOW_JOBS} jobs")));
                    }
                    ids_by_name.entry(job_name.clone()).or_default().push(job.id.clone());
                    stage.jobs.push(job.after(before.clone()));
                }
            }
            stage.share_blockers();
        }
        Ok(Self { name, stages })
    }

    /// The file's `name`.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Those of `workflow:` in order, then one for each job outside it. There is at least one.
    pub fn stages(&self) -> &[Stage] {
        &self.stages
    }
}

/// Puts each job in exactly one stage.
fn assign_stages(file: &WorkflowFile, source: &SourceFile) -> Result<Vec<Stage>, FileError> {
    let mut placed = BTreeSet::new();
    let mut stages = Vec::new();
    for entry in &file.workflow {
        let (branches, error) =
            (&entry.value.0, |cause: String| source.error(line_of(entry), cause));
        let names: Vec<_> = branches.iter().flatten().collect();
        let mut detached = false;
        for &name in &names {
            let Some(job) = file.jobs.get(name) else {
                let suggestion = did_you_mean(name, file.jobs.keys().map(String::as_str));
                return Err(error(format!("`{name}` is not under `jobs`{suggestion}")));
            };
            if !placed.insert(name) {
                return Err(error(format!("`{name}` comes twice in `workflow`")));
            }
            detached |= job.value.detached;
        }
        if names.is_empty() || branches.iter().any(Vec::is_empty) || (detached && names.len() > 1) {
            return Err(error("`parallel` needs a list of jobs that are not detached".into()));
        }
        stages.push(Stage::new(branches, detached));
    }
    for (name, job) in file.jobs.iter().filter(|(name, _)| !placed.contains(name)) {
        if !job.value.detached {
            let cause = format!("nothing starts `{name}`; add it to `workflow`, or set `detached`");
            return Err(source.error(line_of(job), cause));
        }
        stages.push(Stage::new(&[vec![name.clone()]], true));
    }
    if stages.is_empty() {
        return Err(source.error(1, "`jobs` is empty"));
    }
    Ok(stages)
}

fn job_spec(
    file: &WorkflowFile,
    name: &str,
    entry: &JobEntry,
    combination: &Combination<'_>,
    lock_of: impl Fn(&str) -> Option<String>,
) -> Result<JobSpec, String> {
    // A key with a slash is another workflow's lock; any other names a job of this one.
    let blocked_by = entry.blocked_by.iter().map(|key| {
        let lock = lock_of(key).or_else(|| key.contains('/').then(|| key.clone()));
        lock.ok_or_else(|| {
            let suggestion = did_you_mean(key, file.jobs.keys().map(String::as_str));
            format!("`blocked_by` has `{key}`, which is not a job or WORKFLOW/JOB{suggestion}")
        })
    });
    let lock = lock_of(name).unwrap_or_default();
    let mut blocked_by = blocked_by.collect::<Result<Vec<_>, _>>()?;
    blocked_by.retain(|key| *key != lock);
    let windows = Windows::default().run(entry.run_window.clone()).zone(&entry.zone);
    let collapses = file.collapse.unwrap_or(true);
    let mut job = JobSpec::default()
        .id(combination.id(name))
        .queue(combination.fill(entry.queue.as_ref().unwrap_or(&file.queue))?)
        .payload(combination.fill(&entry.payload)?)
        .priority(entry.priority.map_or(0, |priority| priority.0))
        .group(&entry.group)
        .attempts(entry.attempts.map_or(0, |attempts| attempts.0))
        .properties(combination.fill_values(&entry.properties)?)
        .attrs(combination.fill_values(&entry.attrs)?)
        .deadline(entry.deadline.map(|span| span.0))
        .timeout(entry.timeout.map(|span| span.0).unwrap_or_default())
        .affinity(combination.fill(&entry.affinity)?)
        .windows(windows.freeze(entry.freeze_window.clone()))
        .blocked_by(blocked_by)
        .cancel_with_dependency(true)
        .lock(lock)
        .collapse(if collapses { Collapse::WhenTriggered } else { Collapse::Never });
    for limit in &entry.limits {
        job.limits.push(combination.fill(limit)?.parse().map_err(|cause| format!("{cause}"))?);
    }
    for rate in &entry.rates {
        job.rates.push(combination.fill(rate)?.parse().map_err(|cause| format!("{cause}"))?);
    }
    for waits in &entry.backoff {
        job.backoff.extend(waits.parse::<HumanDurations>().map_err(|cause| cause.to_string())?.0);
    }
    for (key, value) in
        [("workflow", &*file.name.value), ("job", name)].iter().chain(&combination.0)
    {
        job.attrs.insert(*key, *value);
    }
    check_name("the name", name).and_then(|()| job.validate()).map_err(|cause| cause.message)?;
    Ok(job.share_lock(true))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_blocker_of_one_job_holds_back_its_whole_stage() {
        let text =
            "name: w\nworkflow: [{parallel: [a, b]}, x]\njobs: {a: {}, b: {blocked_by: x}, x: {}}";
        let source = SourceFile::from_bytes("w.yaml".into(), text.into()).unwrap();
        let workflow = Workflow::parse(&source, |_| Ok::<(), String>(())).unwrap();
        let jobs = workflow.stages().iter().flat_map(Stage::jobs);
        let blockers: Vec<_> = jobs.map(|job| job.blocked_by.join(" ")).collect();
        assert_eq!(blockers, ["w/x", "w/x", ""]);
    }
}
