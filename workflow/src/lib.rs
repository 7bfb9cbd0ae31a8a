//! The files in which people define jobs, read into [`JobSpec`](headrace_wire::JobSpec)s. This
//! crate does no I/O.
//!
//! A [`Workflow`] is a YAML file of stages, and a [`job_file`] has one JSON object a line. Both use
//! the [`values`] that flags and HTTP requests use, and both are read from a [`SourceFile`].
//!
//! ```
//! use headrace_workflow::{SourceFile, Trigger, Workflow};
//!
//! let text = "{name: ci, workflow: [build, test], jobs: {build: {}, test: {}}}";
//! let source = SourceFile::from_bytes("ci.yaml".into(), text.into())?;
//! let workflow = Workflow::parse(&source, |_windows| Ok::<(), String>(()))?;
//! let batch = workflow.plan(&Trigger::new("run-1", "run-1/"))?;
//! assert_eq!(batch[1].after, ["run-1/build"]);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod decode;
mod file;
pub mod job_file;
mod matrix;
mod plan;
mod source;
pub mod spelling;
mod trigger;
pub mod values;

pub use plan::{Stage, Workflow};
pub use source::{FileError, SourceFile};
pub use trigger::{Trigger, TriggerError};
