//! Five-field patterns, with `H`.

use croner::parser::{CronParser, FixedTimeRule};
use jiff::civil::{Date, date};

use super::CalendarError;

/// Each field's name, its bounds, and the highest value of a bare `H`: a monthly schedule must
/// not skip February.
pub(super) const FIELDS: [(&str, u32, u32, u32); 5] = [
    ("minute", 0, 59, 59),
    ("hour", 0, 23, 23),
    ("day of month", 1, 31, 28),
    ("month", 1, 12, 12),
    ("day of week", 0, 6, 6),
];

/// Parses a pattern. `H` is allowed only with a `seed`.
pub(super) fn parse(text: &str, seed: Option<&str>) -> Result<croner::Cron, CalendarError> {
    let error = |cause| CalendarError(format!("cron pattern {text:?}: {cause}"));
    let expanded = expand(text, seed).map_err(error)?;
    let parser = CronParser::builder()
        .sloppy_ranges(true)
        .fixed_time_rule(FixedTimeRule::NoWildcard)
        .build();
    parser.parse(&expanded).map_err(|cause| {
        // The parser does not say which field is wrong, so try each alone.
        let mut fields = expanded.split(' ').zip(FIELDS).enumerate();
        let wrong = fields.find(|&(index, (field, _))| {
            let mut alone = ["*"; 5];
            alone[index] = field;
            parser.parse(&alone.join(" ")).is_err()
        });
        error(match wrong {
            Some((_, (field, (name, low, high, _)))) if !field.starts_with('@') => {
                format!("bad {name} {field:?}; values run from {low} to {high}")
            }
            _ => cause.to_string(),
        })
    })
}

pub(super) fn expand(text: &str, seed: Option<&str>) -> Result<String, String> {
    let fields: Vec<_> = text.split_whitespace().collect();
    match fields[..] {
        [nickname @ ("@hourly" | "@daily" | "@weekly" | "@monthly" | "@yearly")] => {
            return Ok(nickname.into());
        }
        [_, _, _, _, _] => {}
        _ => {
            let names = FIELDS.map(|(name, ..)| name).join(", ");
            return Err(format!("needs 5 fields ({names}), not {}", fields.len()));
        }
    }
    let expand_field = |(index, field): (usize, &&str)| {
        let items = field.split(',').map(|item| match (item.strip_prefix('H'), seed) {
            (None, _) => Ok(item.to_owned()),
            (Some(_), None) => Err("`H` has no meaning in a window".to_owned()),
            (Some(rest), Some(seed)) => spread(rest, index, seed).ok_or_else(|| {
                let (name, low, high, _) = FIELDS[index];
                format!("bad {name} {item:?}; write H, H/n, H(a-b) or H(a-b)/n in {low} to {high}")
            }),
        });
        Ok(items.collect::<Result<Vec<_>, _>>()?.join(","))
    };
    Ok(fields.iter().enumerate().map(expand_field).collect::<Result<Vec<_>, String>>()?.join(" "))
}

/// The plain form of an `H` item, given what follows the `H`. Stored schedules depend on the
/// hash: it must never change.
fn spread(rest: &str, field: usize, seed: &str) -> Option<String> {
    let (_, min, max, bare_max) = FIELDS[field];
    let hash = crc32fast::hash(format!("{field} {seed}").as_bytes());
    let (range, step) = match rest.split_once('/') {
        Some((range, step)) => (range, Some(step.parse::<u32>().ok().filter(|&step| step > 0)?)),
        None => (rest, None),
    };
    let (low, high) = if range.is_empty() {
        (min, if step.is_some() { max } else { bare_max })
    } else {
        let (low, high) = range.strip_prefix('(')?.strip_suffix(')')?.split_once('-')?;
        (low.parse().ok()?, high.parse().ok()?)
    };
    if low < min || low > high || high > max {
        return None;
    }
    let span = high - low + 1;
    Some(match step {
        Some(step) if step < span => format!("{}-{high}/{step}", low + hash % step),
        _ => (low + hash % span).to_string(),
    })
}

pub(super) fn matches_day(cron: &croner::Cron, day: Date) -> bool {
    let weekday =
        croner::Weekday::from_days_from_sunday(day.weekday().to_sunday_zero_offset() as u32);
    let (month, pattern) = (day.month() as u32, &cron.pattern);
    pattern.month_match(month).unwrap_or(false)
        && pattern.day_match(day.year().into(), month, day.day() as u32, weekday).unwrap_or(false)
}

/// Days among which every date falls on every weekday: the calendar repeats in 28 years.
pub(super) fn every_kind_of_day() -> impl Iterator<Item = Date> {
    std::iter::successors(Some(date(2000, 1, 1)), |day| day.tomorrow().ok())
        .take_while(|day| day.year() < 2028)
}
