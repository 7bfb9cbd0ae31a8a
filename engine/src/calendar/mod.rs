//! Cron schedules, and run and freeze windows. Times are Unix milliseconds.
//!
//! `croner` parses patterns and finds ticks. This module adds `H`, the forms of other
//! crons, and the union of windows.

mod cron;
mod dialects;
mod pattern;
#[cfg(test)]
mod tests;
mod windows;

use jiff::Timestamp;
use jiff::tz::TimeZone;

pub use cron::Cron;
pub use windows::Calendar;

/// Why a pattern or a time zone is unusable.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct CalendarError(String);

fn time_zone(name: &str) -> Result<TimeZone, CalendarError> {
    if name.is_empty() {
        return Ok(TimeZone::UTC);
    }
    TimeZone::get(name).ok().filter(|zone| !zone.is_unknown()).ok_or_else(|| {
        CalendarError(format!("unknown time zone {name:?}; use an IANA name such as Europe/Paris"))
    })
}

fn timestamp(ms: u64) -> Option<Timestamp> {
    Timestamp::from_millisecond(ms.try_into().ok()?).ok()
}
