//! When a job may start.

use headrace_wire::Windows;
use jiff::civil::Date;
use jiff::tz::TimeZone;

use super::{CalendarError, pattern, time_zone, timestamp};

const MINUTE_MS: u64 = 60_000;
const DAY_MINUTES: u64 = 24 * 60;
/// How far one search looks.
const HORIZON_MS: u64 = 400 * DAY_MINUTES * MINUTE_MS;

/// For each hour of a day, a bit for each minute.
type Minutes = [u64; 24];
const WHOLE_HOUR: u64 = (1 << 60) - 1;

/// Run and freeze windows together. They follow the wall clock of their zone.
#[derive(Clone, Debug)]
pub struct Calendar {
    run: Vec<Window>,
    freeze: Vec<Window>,
    zone: TimeZone,
}

#[derive(Clone, Debug)]
struct Window {
    days: croner::Cron,
    minutes: Minutes,
}

impl Calendar {
    /// Parses the patterns, and refuses windows that are never open.
    pub fn parse(windows: &Windows) -> Result<Self, CalendarError> {
        let parse_all = |texts: &[String]| -> Result<Vec<_>, _> {
            texts.iter().map(|text| Window::parse(text)).collect()
        };
        let calendar = Self {
            run: parse_all(&windows.run)?,
            freeze: parse_all(&windows.freeze)?,
            zone: time_zone(&windows.zone)?,
        };
        if pattern::every_kind_of_day().all(|day| calendar.open_minutes(day) == [0; 24]) {
            return Err(CalendarError("the windows leave no minute in which to start".into()));
        }
        Ok(calendar)
    }

    /// Whether a job may start at `ms`.
    pub fn is_open(&self, ms: u64) -> bool {
        timestamp(ms).map(|at| self.zone.to_datetime(at)).is_some_and(|local| {
            self.open_minutes(local.date())[local.hour() as usize] >> local.minute() & 1 == 1
        })
    }

    /// The first time after `ms` at which [`is_open`](Self::is_open) differs, or a far one at
    /// which to ask again.
    pub fn next_change(&self, ms: u64) -> u64 {
        let flip = if self.is_open(ms) { WHOLE_HOUR } else { 0 };
        let horizon_ms = ms.saturating_add(HORIZON_MS);
        let mut from_ms = ms;
        // Each pass covers the rest of a local day, or of the zone's current offset.
        while let Some(from) = timestamp(from_ms).filter(|_| from_ms < horizon_ms) {
            let local = self.zone.to_datetime(from);
            let minute = local.hour() as u64 * 60 + local.minute() as u64;
            let changed =
                first_set(self.open_minutes(local.date()).map(|bits| bits ^ flip), minute);
            let into_minute_ms = local.second() as u64 * 1000 + from_ms % 1000;
            let ahead_ms = (changed.unwrap_or(DAY_MINUTES) - minute) * MINUTE_MS;
            let until_ms = from_ms + ahead_ms.saturating_sub(into_minute_ms);
            let shift = self.zone.following(from).next();
            match shift.map(|shift| shift.timestamp().as_millisecond() as u64) {
                Some(shift_ms) if shift_ms <= until_ms => from_ms = shift_ms,
                _ if changed.is_some() => return until_ms,
                _ => from_ms = until_ms,
            }
        }
        horizon_ms
    }

    fn open_minutes(&self, day: Date) -> Minutes {
        let union = |windows: &[Window]| {
            let today = windows.iter().filter(|window| pattern::matches_day(&window.days, day));
            today.fold([0; 24], |all, window| std::array::from_fn(|h| all[h] | window.minutes[h]))
        };
        let run = if self.run.is_empty() { [WHOLE_HOUR; 24] } else { union(&self.run) };
        let frozen = union(&self.freeze);
        std::array::from_fn(|hour| run[hour] & !frozen[hour])
    }
}

impl Window {
    fn parse(text: &str) -> Result<Self, CalendarError> {
        let days = pattern::parse(text, None)?;
        let listed = (0..60).filter(|&minute| days.pattern.minute_match(minute).unwrap_or(false));
        let bits = listed.fold(0, |bits, minute| bits | 1 << minute);
        let minutes = std::array::from_fn(|hour| match days.pattern.hour_match(hour as u32) {
            Ok(true) => bits,
            _ => 0,
        });
        Ok(Self { days, minutes })
    }
}

/// The first minute of the day, from `start` on, whose bit is set.
fn first_set(mut minutes: Minutes, start: u64) -> Option<u64> {
    minutes[(start / 60) as usize] &= u64::MAX << (start % 60);
    let hour = (start / 60..24).find(|&hour| minutes[hour as usize] != 0)?;
    Some(hour * 60 + u64::from(minutes[hour as usize].trailing_zeros()))
}
