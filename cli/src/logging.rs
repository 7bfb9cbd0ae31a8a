//! The log on standard error.

use clap::Args;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::format::debug_fn;
use tracing_subscriber::prelude::*;

use crate::output::printable;

#[derive(Args)]
pub(crate) struct LogFlags {
    /// What to log: a level, or a list such as warn,headrace_engine=debug
    #[arg(long, env = "HEADRACE_LOG", value_name = "FILTER", default_value = "info")]
    log: Targets,
}

impl LogFlags {
    /// Starts the log, with a JSON object or a line of text for each event.
    pub(crate) fn start(&self, json: bool) {
        let layer = tracing_subscriber::fmt::layer()
            .with_writer(std::io::stderr)
            .with_target(false)
            .log_internal_errors(false);
        let fields = debug_fn(|out, field, value| {
            let value = printable(&format!("{value:?}"));
            match field.name() {
                "message" => write!(out, "{value}"),
                name => write!(out, "{name}={value}"),
            }
        });
        let layer = if json {
            layer.json().flatten_event(true).boxed()
        } else {
            layer.fmt_fields(fields.delimited(" ")).boxed()
        };
        tracing_subscriber::registry().with(layer).with(self.log.clone()).init();
    }
}
