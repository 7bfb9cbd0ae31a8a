//! Config, workflow and job files. The `headrace` crate is only a binary, so its config parser is
//! compiled in.
#![no_main]
#![allow(dead_code, reason = "only the parser of these modules is used")]

#[path = "../../cli/src/config.rs"]
mod config;
#[path = "../../cli/src/error.rs"]
mod error;
#[path = "../../cli/src/input.rs"]
mod input;

mod output {
    pub(crate) fn print_stderr(_: impl std::fmt::Display) {}
}

use headrace_engine::calendar::Calendar;
use headrace_wire::JobSpec;
use headrace_workflow::{SourceFile, Trigger, Workflow, job_file};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Ok(source) = SourceFile::from_bytes("file".into(), bytes.into()) else { return };
    _ = config::Config::parse(source.clone());
    _ = job_file::parse(&source, &JobSpec::default());
    let Ok(workflow) = Workflow::parse(&source, Calendar::parse) else { return };
    for job in workflow.plan(&Trigger::new("run", "")).unwrap_or_default() {
        job.validate().expect("a workflow that passes its check is one that the engine takes");
    }
});
