//! The log on standard error.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use clap::Args;
use tracing_subscriber::filter::{Targets, dynamic_filter_fn};
use tracing_subscriber::fmt::format::debug_fn;
use tracing_subscriber::prelude::*;

use crate::output::printable;

static OWN_ENGINE_STOPS: AtomicBool = AtomicBool::new(false);

/// The process is about to stop its own engine. The HTTP listener's clients live until the process
/// ends, and would each report the lost connection as a fault.
pub(crate) fn expect_disconnection() {
    OWN_ENGINE_STOPS.store(true, SeqCst);
}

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
        let is_news = dynamic_filter_fn(|event, _| {
            !(OWN_ENGINE_STOPS.load(SeqCst) && event.target().starts_with("headrace_client::"))
        });
        tracing_subscriber::registry().with(layer).with(is_news).with(self.log.clone()).init();
    }
}
