//! One run of a workflow, as one batch of jobs.

use headrace_wire::{JobSpec, Properties};

use crate::plan::Workflow;
use crate::spelling::did_you_mean;

/// What sets one run of a workflow apart from the others.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Trigger {
    /// The job set that the run's jobs join.
    pub set: String,
    /// What the id of each job starts with.
    pub id_prefix: String,
    /// Start at the stage of this job, which may be detached, instead of at the first stage.
    pub from: Option<String>,
    /// Attributes for every job. Each replaces a job's own of the same key.
    pub attrs: Properties,
}

impl Trigger {
    /// A run from the first stage, with no attributes of its own.
    pub fn new(set: impl Into<String>, id_prefix: impl Into<String>) -> Self {
        Self {
            set: set.into(),
            id_prefix: id_prefix.into(),
            from: None,
            attrs: Properties::default(),
        }
    }
}

/// Why a trigger has no stage to start at.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum TriggerError {
    /// The trigger names no job, and the first stage starts only by name.
    #[error("the first job of `{workflow}` is detached")]
    #[non_exhaustive]
    FirstJobDetached {
        /// The workflow's name.
        workflow: String,
        /// The job to name in [`Trigger::from`].
        job: String,
    },
    /// [`Trigger::from`] is not a job of the workflow.
    #[error("`{workflow}` has no job `{job}`{}", did_you_mean(job, known.iter().map(String::as_str)))]
    #[non_exhaustive]
    UnknownJob {
        /// The workflow's name.
        workflow: String,
        /// The job that the trigger named.
        job: String,
        /// The jobs that the workflow has.
        known: Vec<String>,
    },
}

impl Workflow {
    /// The jobs of one run: those of its first stage, and of each up to the next detached one.
    pub fn plan(&self, trigger: &Trigger) -> Result<Vec<JobSpec>, TriggerError> {
        let Trigger { set, id_prefix, from, attrs } = trigger;
        let stages = &self.stages()[self.first_stage(from.as_deref())?..];
        let triggered = stages[1..].iter().take_while(|stage| !stage.is_detached());
        let (mut batch, mut previous) = (Vec::new(), Vec::new());
        for stage in [&stages[0]].into_iter().chain(triggered) {
            let id = |job: &JobSpec| format!("{id_prefix}{}", job.id);
            for job in stage.jobs() {
                let kept = job.attrs.iter().filter(|(key, _)| attrs.get(key).is_none());
                let attrs: Properties = kept.chain(attrs.iter()).collect();
                let mut job = job.clone().id(id(job)).set(set).attrs(attrs);
                job.after.iter_mut().for_each(|before| before.insert_str(0, id_prefix));
                if job.after.is_empty() {
                    job.after.clone_from(&previous);
                }
                batch.push(job);
            }
            previous = stage.jobs().iter().map(id).collect();
        }
        Ok(batch)
    }

    fn first_stage(&self, from: Option<&str>) -> Result<usize, TriggerError> {
        let (workflow, stages) = (self.name().to_owned(), self.stages());
        let Some(from) = from else {
            if stages[0].is_detached() {
                let job = stages[0].names[0].clone();
                return Err(TriggerError::FirstJobDetached { workflow, job });
            }
            return Ok(0);
        };
        stages.iter().position(|stage| stage.names.iter().any(|job| job == from)).ok_or_else(|| {
            let known = stages.iter().flat_map(|stage| stage.names.clone()).collect();
            TriggerError::UnknownJob { workflow, job: from.into(), known }
        })
    }
}
