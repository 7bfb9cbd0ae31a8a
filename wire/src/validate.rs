//! Checks that need no engine state, so that a client can run them too.

use std::time::Duration;

use crate::limits::{
    MAX_ATTEMPTS, MAX_DEPENDENCIES, MAX_DURATION, MAX_LIMITS, MAX_NAME_BYTES, MAX_PAYLOAD_BYTES,
    MAX_PROPERTIES, MAX_TEXT_BYTES, MAX_TIME_MS, MAX_WORKER_QUEUES,
};
use crate::{
    Claim, Collapse, JobSpec, Limit, Outcome, Properties, Rate, Refusal, Renew, Report, WorkerSpec,
};

type Checked = Result<(), Refusal>;

#[inline]
fn at_most(what: &str, len: usize, limit: usize, unit: &str) -> Checked {
    if len > limit {
        return Err(Refusal::invalid(format!("{what}: {len} {unit} is over the limit of {limit}")));
    }
    Ok(())
}

#[inline]
fn optional_name(what: &str, name: &str) -> Checked {
    if name.is_empty() { Ok(()) } else { check_name(what, name) }
}

/// Checks an id, key or name: not empty, at most [`MAX_NAME_BYTES`], and with no control
/// character, so that it is safe in a log line or a terminal. `what` opens the refusal.
pub fn check_name(what: &str, name: &str) -> Checked {
    if name.is_empty() {
        return Err(Refusal::invalid(format!("{what} is empty")));
    }
    at_most(what, name.len(), MAX_NAME_BYTES, "bytes")?;
    if !is_printable_ascii(name.as_bytes()) && name.chars().any(char::is_control) {
        return Err(Refusal::invalid(format!("{what} {name:?} has a control character")));
    }
    Ok(())
}

/// Eight bytes at a time: a byte's top bit tells if it is past `~`, or with a carry, from ` ` on.
#[inline]
pub(crate) fn is_printable_ascii(bytes: &[u8]) -> bool {
    const EACH: u64 = u64::from_ne_bytes([1; 8]);
    let strays = |word: &[u8; 8]| {
        let word = u64::from_ne_bytes(*word);
        (word | word.wrapping_add(EACH) | !word.wrapping_add(0x60 * EACH)) & (0x80 * EACH)
    };
    match bytes.last_chunk() {
        Some(last) => strays(last) == 0 && bytes.as_chunks().0.iter().all(|word| strays(word) == 0),
        None => bytes.iter().all(|byte| matches!(byte, b' '..=b'~')),
    }
}

fn names(what: &str, names: &[String], limit: usize) -> Checked {
    at_most(what, names.len(), limit, "entries")?;
    names.iter().try_for_each(|name| check_name(what, name))
}

fn pairs(what: &str, pairs: &Properties) -> Checked {
    at_most(what, pairs.len(), MAX_PROPERTIES, "entries")?;
    pairs.iter().try_for_each(|(key, value)| {
        check_name(what, key)?;
        at_most(key, value.len(), MAX_TEXT_BYTES, "bytes")
    })
}

#[inline]
fn duration(what: &str, duration: impl Into<Option<Duration>>) -> Checked {
    if duration.into().is_some_and(|duration| duration > MAX_DURATION) {
        return Err(Refusal::invalid(format!("{what} is over the limit of ten years")));
    }
    Ok(())
}

fn needs(holds: bool, message: &str) -> Checked {
    if holds { Ok(()) } else { Err(Refusal::invalid(message)) }
}

impl JobSpec {
    /// Checks the definition against the [limits](crate::limits).
    pub fn validate(&self) -> Checked {
        optional_name("id", &self.id)?;
        optional_name("queue", &self.queue)?;
        optional_name("group", &self.group)?;
        optional_name("unique key", &self.unique)?;
        optional_name("kind", &self.kind)?;
        optional_name("set", &self.set)?;
        optional_name("lock", &self.lock)?;
        optional_name("affinity key", &self.affinity)?;
        optional_name("size key", &self.size_key)?;
        optional_name("time zone", &self.windows.zone)?;
        at_most("payload", self.payload.len(), MAX_PAYLOAD_BYTES, "bytes")?;
        at_most("attempts", self.attempts as usize, MAX_ATTEMPTS as usize, "runs")?;
        pairs("property", &self.properties)?;
        pairs("attribute", &self.attrs)?;
        names("dependency", &self.after, MAX_DEPENDENCIES)?;
        names("dependency", &self.after_resolved, MAX_DEPENDENCIES - self.after.len())?;
        names("blocked-by key", &self.blocked_by, MAX_PROPERTIES)?;
        names("run window", &self.windows.run, MAX_PROPERTIES)?;
        names("freeze window", &self.windows.freeze, MAX_PROPERTIES)?;
        duration("delay", self.delay)?;
        duration("deadline", self.deadline)?;
        duration("unwatched grace", self.unwatched_grace)?;
        duration("unmatched grace", self.unmatched_grace)?;
        optional_name("fifo key", &self.fifo)?;
        at_most("limit", self.limits.len(), MAX_LIMITS, "entries")?;
        self.limits.iter().try_for_each(Limit::validate)?;
        at_most("rate", self.rates.len(), MAX_LIMITS, "entries")?;
        self.rates.iter().try_for_each(Rate::validate)?;
        needs(self.run_at_ms <= MAX_TIME_MS, "the time to run at is past the year 9999")?;
        duration("timeout", self.timeout)?;
        at_most("backoff", self.backoff.len(), MAX_PROPERTIES, "entries")?;
        self.backoff.iter().try_for_each(|&wait| duration("backoff", wait))?;
        // It could hold the lock while it waits for an older job that needs the lock.
        needs(
            !self.share_lock || self.fifo.is_empty(),
            "a job with a shared lock cannot have a fifo key",
        )?;
        let locked = !self.lock.is_empty();
        needs(locked || self.collapse == Collapse::Never, "collapse needs a lock")?;
        needs(
            !self.share_lock || (locked && !self.set.is_empty()),
            "a shared lock needs a lock and a set",
        )
    }
}

impl WorkerSpec {
    /// Checks the description against the [limits](crate::limits).
    pub fn validate(&self) -> Checked {
        optional_name("worker name", &self.name)?;
        optional_name("kind", &self.kind)?;
        names("queue", &self.queues, MAX_WORKER_QUEUES)?;
        pairs("property", &self.properties)?;
        at_most("selector", self.selector.len(), MAX_TEXT_BYTES, "bytes")?;
        at_most("resource", self.resources.len(), MAX_PROPERTIES, "entries")?;
        self.resources.keys().try_for_each(|name| check_name("resource", name))
    }
}

impl Claim {
    /// Checks the claim, apart from its worker, against the [limits](crate::limits).
    pub fn validate(&self) -> Checked {
        check_claim(&self.id, self.wait, self.ttl)
    }
}

#[inline]
pub(crate) fn check_claim(id: &str, wait: Duration, ttl: Duration) -> Checked {
    optional_name("id", id)?;
    duration("wait", wait)?;
    duration("ttl", ttl)
}

impl Renew {
    /// Checks the renewal against the [limits](crate::limits).
    pub fn validate(&self) -> Checked {
        check_renewal(self.ttl, &self.progress)
    }
}

#[inline]
pub(crate) fn check_renewal(ttl: Duration, progress: &[u8]) -> Checked {
    duration("ttl", ttl)?;
    at_most("progress", progress.len(), MAX_TEXT_BYTES, "bytes")
}

impl Report {
    /// Checks the report against the [limits](crate::limits).
    pub fn validate(&self) -> Checked {
        check_report(&self.result, &self.reason, self.outcome, self.after)
    }
}

#[inline]
pub(crate) fn check_report(
    result: &[u8],
    reason: &str,
    outcome: Outcome,
    after: Option<Duration>,
) -> Checked {
    if after.is_some() {
        duration("the wait", after)?;
        let runs_again = matches!(outcome, Outcome::Retry | Outcome::Release);
        needs(runs_again, "only a retry or a release can have a wait")?;
    }
    at_most("result", result.len(), MAX_PAYLOAD_BYTES, "bytes")?;
    at_most("reason", reason.len(), MAX_TEXT_BYTES, "bytes")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_byte_is_judged_at_every_place_of_a_name() {
        for (len, filler) in (1..20).flat_map(|len| [(len, b' '), (len, b'~')]) {
            for (place, byte) in (0..len).flat_map(|place| (0..=255).map(move |it| (place, it))) {
                let mut name = vec![filler; len];
                name[place] = byte;
                assert_eq!(is_printable_ascii(&name), (32..127).contains(&byte), "{name:?}");
            }
        }
    }
}
