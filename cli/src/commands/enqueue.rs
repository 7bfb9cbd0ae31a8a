//! `enqueue`: one job from flags, or a batch from a job file.

use std::path::PathBuf;

use clap::Args;
use headrace_client::{Client, JobSpec};
use headrace_http::views;
use headrace_workflow::job_file::{self, JobFileError};

use super::job_flags::JobFlags;
use crate::error::{CliError, CliResult};
use crate::input::{read_bytes, read_text};
use crate::output::Printer;

#[derive(Args)]
pub(crate) struct EnqueueArgs {
    /// JSON Lines, a job a line, with the flags' names as keys; - is stdin. Flags give defaults
    #[arg(long, value_name = "F")]
    file: Option<PathBuf>,
    /// Take the payload's bytes from this file; - is stdin
    #[arg(long, value_name = "F", conflicts_with_all = ["file", "payload", "payload_base64"])]
    payload_file: Option<PathBuf>,
    #[command(flatten)]
    pub(super) flags: JobFlags,
}

pub(crate) async fn run(args: EnqueueArgs, client: &Client, out: Printer) -> CliResult {
    let jobs = args.jobs()?;
    if jobs.is_empty() {
        out.note("The file holds no job.");
        return Ok(());
    }
    let enqueued = client.enqueue_batch(jobs).await?;
    out.table(&["id", "queue", "state", "outcome"], enqueued.iter().map(views::enqueued))
}

impl EnqueueArgs {
    pub(super) fn jobs(self) -> CliResult<Vec<JobSpec>> {
        let mut job = self.flags.job()?;
        if let Some(path) = &self.payload_file {
            job.payload = read_bytes(path)?.into();
        }
        match &self.file {
            Some(path) => job_file::parse(&read_text(path)?, &job).map_err(|error| match error {
                JobFileError::BadJob(_) => CliError::from(error).hint("no job was enqueued"),
                _ => error.into(),
            }),
            None => Ok(job.validate().map(|()| vec![job])?),
        }
    }
}
