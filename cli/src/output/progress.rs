//! Progress of long work, on standard error if that is a terminal.

use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::Printer;

const REDRAW_INTERVAL: Duration = Duration::from_millis(200);

/// One line, cleared when this is dropped.
pub(crate) struct Progress(ProgressBar);

impl Progress {
    /// Work that moves bytes, whose total may be unknown.
    pub(crate) fn bytes(what: &'static str, total_bytes: Option<u64>, out: Printer) -> Self {
        let template = match total_bytes {
            Some(_) => "{msg} {wide_bar} {bytes}/{total_bytes}, {elapsed}",
            None => "{spinner} {msg}: {bytes}",
        };
        Self::start(what, template, total_bytes.unwrap_or_default(), out)
    }

    /// Work of which only the time so far is known.
    pub(crate) fn waiting(what: &'static str, out: Printer) -> Self {
        Self::start(what, "{spinner} {msg}: {elapsed}", 0, out)
    }

    /// Shows the time so far while `work` blocks.
    pub(crate) fn during<T>(what: &'static str, out: Printer, work: impl FnOnce() -> T) -> T {
        let _shown = Self::waiting(what, out);
        work()
    }

    pub(crate) fn advance(&self, bytes: u64) {
        self.0.inc(bytes);
    }

    fn start(what: &'static str, template: &str, total: u64, out: Printer) -> Self {
        let style = ProgressStyle::with_template(template).expect("the templates are well formed");
        let bar = if out.json { ProgressBar::hidden() } else { ProgressBar::new(total) };
        let bar = bar.with_style(style).with_message(what).with_finish(ProgressFinish::AndClear);
        if !bar.is_hidden() {
            bar.tick();
            bar.enable_steady_tick(REDRAW_INTERVAL);
        }
        Self(bar)
    }
}
