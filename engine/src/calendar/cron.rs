//! The ticks of a schedule.

use jiff::ZonedDateTime;
use jiff::tz::TimeZone;

use super::{CalendarError, dialects, pattern, time_zone, timestamp};

/// A cron pattern in a time zone.
///
/// When clocks change, a pattern with fixed times (no `*` or step in minute and hour) ticks once:
/// at the end of a skipped stretch, and in the first pass of a repeated one. Any other pattern
/// ticks whenever the wall clock matches.
#[derive(Clone, Debug)]
pub struct Cron {
    pattern: Box<croner::Cron>,
    zone: TimeZone,
}

impl Cron {
    /// Parses five fields in an IANA zone, UTC if empty. `seed_name` decides the value of each `H`.
    pub fn parse(text: &str, zone: &str, seed_name: &str) -> Result<Self, CalendarError> {
        let pattern = Box::new(pattern::parse(text, Some(seed_name))?);
        if !pattern::every_kind_of_day().any(|day| pattern::matches_day(&pattern, day)) {
            return Err(CalendarError(format!("cron pattern {text:?} never fires: no such date")));
        }
        Ok(Self { pattern, zone: time_zone(zone)? })
    }

    /// Rewrites the forms of crontab(5) and Sidekiq, such as `@midnight` or a trailing time zone,
    /// as a pattern and a zone for [`Self::parse`]. What that already takes is left as it is.
    pub fn normalize(
        text: &str,
        zone: &str,
        seed_name: &str,
    ) -> Result<(String, String), CalendarError> {
        dialects::normalize(text, zone, seed_name)
    }

    /// What to tell the author of a normalized pattern that Vixie cron would read differently.
    pub fn warning(text: &str) -> Option<String> {
        dialects::warning(text)
    }

    /// The first tick after `ms`.
    pub fn next_after(&self, ms: u64) -> Option<u64> {
        unix_ms(&self.pattern.find_next_occurrence(&self.whole_second(ms)?, false).ok()?)
    }

    /// The latest tick that is not after `ms`.
    pub fn last_at_or_before(&self, ms: u64) -> Option<u64> {
        unix_ms(&self.pattern.find_previous_occurrence(&self.whole_second(ms)?, true).ok()?)
    }

    fn whole_second(&self, ms: u64) -> Option<ZonedDateTime> {
        Some(timestamp(ms - ms % 1000)?.to_zoned_datetime(self.zone.clone()))
    }
}

fn unix_ms(time: &ZonedDateTime) -> Option<u64> {
    time.timestamp().as_millisecond().try_into().ok()
}
