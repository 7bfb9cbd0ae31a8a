//! `enqueue`, and the job file.

use std::path::PathBuf;

use clap::Args;
use headrace_client::{Client, JobSpec};
use headrace_wire::limits::MAX_BATCH_JOBS;

use super::job_fields::JobFields;
use crate::failure::{Failure, Outcome};
use crate::input::Source;
use crate::output::{Printer, views};

#[derive(Args)]
pub(crate) struct Enqueue {
    /// JSON Lines, a job a line, with the flags' names as keys; - is stdin. Flags give defaults
    #[arg(long, value_name = "F")]
    file: Option<PathBuf>,
    /// Take the payload's bytes from this file; - is stdin
    #[arg(long, value_name = "F", conflicts_with_all = ["file", "payload", "payload_base64"])]
    payload_file: Option<PathBuf>,
    #[command(flatten)]
    pub(super) fields: JobFields,
}

pub(crate) async fn run(args: Enqueue, client: &Client, out: Printer) -> Outcome {
    let jobs = args.jobs()?;
    if jobs.is_empty() {
        out.note("The file holds no job.");
        return Ok(());
    }
    let enqueued = client.enqueue_batch(jobs).await?;
    out.table(&["id", "queue", "state", "outcome"], enqueued.iter().map(views::enqueued))
}

impl Enqueue {
    pub(super) fn jobs(self) -> Outcome<Vec<JobSpec>> {
        let mut job = self.fields.over(JobSpec::default()).map_err(Failure::new)?;
        if let Some(path) = &self.payload_file {
            job.payload = Source::read_bytes(path)?.into();
        }
        match &self.file {
            Some(path) => parse_lines(&Source::read(path)?, &job),
            None => Ok(job.validate().map(|()| vec![job])?),
        }
    }
}

fn parse_lines(source: &Source, defaults: &JobSpec) -> Outcome<Vec<JobSpec>> {
    let mut jobs = Vec::new();
    for (line, number) in source.text.lines().map(str::trim).zip(1..) {
        if line.is_empty() {
            continue;
        }
        if jobs.len() == MAX_BATCH_JOBS {
            let cause = format!("a batch is at most {MAX_BATCH_JOBS} jobs; split the file");
            return Err(source.error(number, cause));
        }
        let job = parse_line(line, defaults);
        jobs.push(job.map_err(|cause| source.error(number, cause).hint("no job was enqueued"))?);
    }
    Ok(jobs)
}

pub(crate) fn parse_line(line: &str, defaults: &JobSpec) -> Result<JobSpec, String> {
    if !(line.starts_with('{') && line.ends_with('}')) {
        return Err("each line must be one whole JSON object".into());
    }
    let mut input = serde_json::Deserializer::from_str(line);
    let placed = |error: &serde_json::Error| error.to_string().replace(" at line 1 ", " at ");
    let fields: JobFields = serde_path_to_error::deserialize(&mut input).map_err(|error| {
        let (key, cause) = (error.path().to_string(), placed(error.inner()));
        if error.inner().is_data() && !cause.contains(" field `") {
            format!("`{key}`: {cause}")
        } else {
            cause
        }
    })?;
    input.end().map_err(|error| placed(&error))?;
    let job = fields.over(defaults.clone())?;
    job.validate().map_err(|refusal| refusal.message)?;
    Ok(job)
}
