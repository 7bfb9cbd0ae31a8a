//! Fits a report's reason into the engine's limit, so that no report is refused for its length.

use std::borrow::Cow;

use headrace_wire::Report;
use headrace_wire::limits::MAX_TEXT_BYTES;

/// Cuts the middle out of an overlong reason. Some languages put the error at the start of a
/// traceback, and others at its end.
pub(crate) fn shorten_reason(reason: &mut String) {
    if reason.len() <= MAX_TEXT_BYTES {
        return;
    }
    let note = |bytes: usize| format!("\n[... {bytes} bytes left out ...]\n");
    let kept = (MAX_TEXT_BYTES - note(reason.len()).len()) / 2;
    let middle = reason.floor_char_boundary(kept)..reason.ceil_char_boundary(reason.len() - kept);
    reason.replace_range(middle.clone(), &note(middle.len()));
}

/// The reports as they are sent. They are copied only if a reason is too long.
#[inline]
pub(super) fn with_short_reasons(reports: &[Report]) -> Cow<'_, [Report]> {
    let mut reports = Cow::Borrowed(reports);
    if reports.iter().any(|report| report.reason.len() > MAX_TEXT_BYTES) {
        reports.to_mut().iter_mut().for_each(|report| shorten_reason(&mut report.reason));
    }
    reports
}
