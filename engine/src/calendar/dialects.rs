//! The forms of crontab(5) and of fugit, Sidekiq's parser, rewritten as plain patterns.
//!
//! Only the plain pattern is stored, so every release can read it at every feature level.

use super::pattern::{self, FIELDS};
use super::{CalendarError, time_zone};

const HOUR: usize = 1;
const DAY: usize = 2;
const MONTH: usize = 3;
const WEEKDAY: usize = 4;

const MONTHS: [&str; 12] =
    ["JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC"];
const WEEKDAYS: [&str; 7] = ["SUN", "MON", "TUE", "WED", "THU", "FRI", "SAT"];

/// Returns the plain pattern and its zone. What is plain already stays exactly as it is.
pub(super) fn normalize(
    text: &str,
    zone: &str,
    seed: &str,
) -> Result<(String, String), CalendarError> {
    if pattern::parse(text, Some(seed)).is_ok() {
        return Ok((text.into(), zone.into()));
    }
    let error = |cause| CalendarError(format!("cron pattern {text:?}: {cause}"));
    let mut words: Vec<_> = text.split_whitespace().collect();
    let zone = match take_zone(&mut words).map_err(error)? {
        None => zone.into(),
        Some(own) if zone.is_empty() || own.eq_ignore_ascii_case(zone) => own,
        Some(own) => return Err(error(format!("its time zone is {own}, but {zone} is given too"))),
    };
    let plain = match words[..] {
        [word] if word.starts_with('@') => nickname(word).map(String::from),
        ["0" | "00", a, b, c, d, e] | [a, b, c, d, e] => fields([a, b, c, d, e], seed),
        [_, _, _, _, _, _] => Err("needs 5 fields, or 6 of which the first, the second, is 0; \
             a schedule ticks only on whole minutes"
            .into()),
        _ => Ok(text.into()),
    };
    Ok((plain.map_err(error)?, zone))
}

/// Removes a leading `CRON_TZ=ZONE`, or a trailing zone or offset.
fn take_zone(words: &mut Vec<&str>) -> Result<Option<String>, String> {
    let (Some(&first), Some(&last)) = (words.first(), words.last()) else { return Ok(None) };
    if let Some(zone) = first.strip_prefix("CRON_TZ=").or_else(|| first.strip_prefix("TZ=")) {
        words.remove(0);
        return Ok(Some(zone.into()));
    }
    if words.len() <= if first.starts_with('@') { 1 } else { FIELDS.len() } {
        return Ok(None);
    }
    // A misspelt zone counts too, so that the error is about the zone.
    let is_name = last.get(..3).is_some_and(|start| {
        start.bytes().all(|byte| byte.is_ascii_alphabetic()) && value(start, WEEKDAY).is_none()
    });
    let zone = match offset(last) {
        Some((hours, 0)) => format!("Etc/GMT{:+}", -hours),
        Some(_) => return Err(format!("{last} is not whole hours; name the time zone instead")),
        None if is_name || time_zone(last).is_ok() => last.into(),
        None => return Ok(None),
    };
    words.pop();
    Ok(Some(zone))
}

/// The hours and minutes of `+09:00` or `-0330`.
fn offset(word: &str) -> Option<(i32, i32)> {
    let digits = word.strip_prefix(['+', '-'])?.replacen(':', "", 1);
    let number = i32::from(digits.parse::<u16>().ok().filter(|_| digits.len() == 4)?);
    Some((if word.starts_with('-') { -number } else { number } / 100, number % 100))
}

fn nickname(word: &str) -> Result<&'static str, String> {
    Ok(match &*word.to_ascii_lowercase() {
        "@hourly" => "@hourly",
        "@daily" | "@midnight" => "@daily",
        "@noon" => "0 12 * * *",
        "@weekly" => "@weekly",
        "@monthly" => "@monthly",
        "@yearly" | "@annually" => "@yearly",
        "@reboot" => return Err("it names no time; enqueue the job when the machine starts".into()),
        _ => {
            let known = "@hourly, @daily, @midnight, @noon, @weekly, @monthly, @yearly, @annually";
            return Err(format!("it is not one of {known}"));
        }
    })
}

fn fields(mut given: [&str; 5], seed: &str) -> Result<String, String> {
    let mut needs_both_days = false;
    for field in [DAY, WEEKDAY] {
        if let Some(rest) = given[field].strip_suffix('&') {
            (given[field], needs_both_days) = (rest, true);
        }
    }
    if let Some(rest) = given[WEEKDAY].strip_prefix('+') {
        (given[WEEKDAY], needs_both_days) = (rest, true);
    }
    let mut plain = Vec::new();
    for (field, text) in given.into_iter().enumerate() {
        let items = text.split(',').filter(|it| !it.is_empty()).map(|it| item(it, field));
        let items = items.collect::<Result<Vec<_>, _>>()?;
        plain.push(if items.is_empty() { text.into() } else { items.join(",") });
    }
    if needs_both_days {
        // A plain pattern cannot have `H` straight after the `+`.
        let expanded = pattern::expand(&plain.join(" "), Some(seed))?;
        plain[WEEKDAY] = format!("+{}", expanded.rsplit(' ').next().unwrap_or_default());
    }
    Ok(plain.join(" "))
}

/// One item of a list. An item that is of no known form is left for the parser to refuse.
fn item(text: &str, field: usize) -> Result<String, String> {
    let upper = text.to_ascii_uppercase();
    let unsupported = |what| Err(format!("{text:?} {what}, which is not supported"));
    match (field, &*upper, upper.split_once('#')) {
        (HOUR, "24", _) => Ok("0".into()),
        (DAY, "LAST" | "-1", _) => Ok("L".into()),
        (WEEKDAY, _, Some((day, "LAST" | "-1"))) => Ok(format!("{day}#L")),
        (DAY | WEEKDAY, ..) if text.starts_with('-') || text.contains("#-") => {
            unsupported("counts back from the end of the month past the last")
        }
        (WEEKDAY, ..) if text.contains('%') => unsupported("counts weeks"),
        _ => Ok(random(text, field).or_else(|| wrapped(text, field)).unwrap_or(text.into())),
    }
}

/// `a~b` is a value that is picked once, as `H` is.
fn random(text: &str, field: usize) -> Option<String> {
    let (range, step) = text.split_at(text.find('/').unwrap_or(text.len()));
    let (_, min, max, _) = FIELDS[field];
    let bound = |text: &str, open| if text.is_empty() { Some(open) } else { value(text, field) };
    Some(match range.split_once('~')? {
        ("", "") => format!("H{step}"),
        (low, high) => format!("H({}-{}){step}", bound(low, min)?, bound(high, max)?),
    })
}

/// A range that runs past the end of its field, such as `22-2` or `FRI-MON`, cut in two.
fn wrapped(text: &str, field: usize) -> Option<String> {
    let (range, suffix) = text.split_at(text.find('/').unwrap_or(text.len()));
    let step = match suffix.strip_prefix('/') {
        Some(step) => step.parse().ok().filter(|&step| step > 0)?,
        None => 1,
    };
    let (first, last) = range.split_once('-')?;
    let (first, last) = (value(first, field)?, value(last, field)?);
    let (_, min, max, _) = FIELDS[field];
    // Hour 24 is hour 0, and day 7 of the week is day 0.
    let bounds = min..=max + u32::from(matches!(field, HOUR | WEEKDAY));
    let is_plain = first <= last && (field, last) != (HOUR, 24);
    if is_plain || !bounds.contains(&first) || !bounds.contains(&last) {
        return None;
    }
    let size = max - min + 1;
    let end = if first > last { last + size } else { last };
    let values: Vec<_> = (first..=end).step_by(step).map(|it| min + (it - min) % size).collect();
    let parts = values.chunk_by(|a, b| a < b && b - a == step as u32).map(|part| match part {
        [low, .., high] => format!("{low}-{high}{suffix}"),
        _ => part[0].to_string(),
    });
    Some(parts.collect::<Vec<_>>().join(","))
}

fn value(text: &str, field: usize) -> Option<u32> {
    let names: &[&str] = match field {
        MONTH => &MONTHS,
        WEEKDAY => &WEEKDAYS,
        _ => &[],
    };
    let named = names.iter().zip(FIELDS[field].1..).find(|it| it.0.eq_ignore_ascii_case(text));
    named.map(|(_, value)| value).or_else(|| text.parse().ok())
}

/// Vixie cron needs both day fields to match if either starts with `*`, even with a step.
pub(super) fn warning(plain: &str) -> Option<String> {
    let [_, _, day, _, weekday] = plain.split_whitespace().collect::<Vec<_>>()[..] else {
        return None;
    };
    let is_every = |field: &str| matches!(field.split(',').next(), Some("*" | "?"));
    let takes_either = !is_every(day) && !is_every(weekday) && !weekday.starts_with('+');
    (takes_either && (day.starts_with('*') || weekday.starts_with('*'))).then(|| {
        format!(
            "cron pattern {plain:?} fires on days that match {day} or {weekday}, where Vixie cron \
             needs both. To need both, write {weekday}&; to mean either, write a range for the *"
        )
    })
}

#[cfg(test)]
mod tests;
