//! Bounds on how many jobs of a key run, and how fast they start.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use crate::limits::{MAX_DURATION, MAX_LIMIT};
use crate::record::record;
use crate::{Refusal, check_name};

record! {
    /// A job starts only while fewer than `max` running jobs have a limit with this key. As text it
    /// is `KEY=MAX`.
    pub struct Limit {
        /// What the jobs share.
        pub key: String,
        /// From 1 to [`MAX_LIMIT`].
        pub max: u32,
    }

    /// At most `max` jobs that have a rate with this key start in any span of time of that length.
    /// As text it is `KEY=MAX/SPAN`, such as `api=100/1m`.
    pub struct Rate {
        /// What the jobs share.
        pub key: String,
        /// From 1 to [`MAX_LIMIT`].
        pub max: u32,
        /// More than zero.
        pub span: Duration,
    }
}

fn check(what: &str, key: &str, max: u32) -> Result<(), Refusal> {
    check_name(&format!("{what} key"), key)?;
    match max {
        1..=MAX_LIMIT => Ok(()),
        _ => Err(Refusal::invalid(format!("{what} {key:?} must allow 1 to {MAX_LIMIT} jobs"))),
    }
}

impl Limit {
    pub(crate) fn validate(&self) -> Result<(), Refusal> {
        check("limit", &self.key, self.max)
    }
}

impl Rate {
    pub(crate) fn validate(&self) -> Result<(), Refusal> {
        check("rate", &self.key, self.max)?;
        if self.span.is_zero() || self.span > MAX_DURATION {
            let cause =
                format!("rate {:?} needs a span of more than zero, up to ten years", self.key);
            return Err(Refusal::invalid(cause));
        }
        Ok(())
    }
}

impl FromStr for Limit {
    type Err = Refusal;

    fn from_str(text: &str) -> Result<Self, Refusal> {
        let read = || {
            let (key, max) = text.rsplit_once('=')?;
            Some(Self { key: key.trim().into(), max: max.trim().parse().ok()? })
        };
        let bad =
            || Refusal::invalid(format!("{text:?} is not a limit; write one like tenant-7=2"));
        read().ok_or_else(bad).and_then(|limit| limit.validate().map(|()| limit))
    }
}

impl FromStr for Rate {
    type Err = Refusal;

    fn from_str(text: &str) -> Result<Self, Refusal> {
        let read = || {
            let (key, (max, span)) =
                text.rsplit_once('=').and_then(|(key, rest)| Some((key, rest.split_once('/')?)))?;
            // `10/s` is `10/1s`.
            let one = if span.trim().starts_with(char::is_alphabetic) { "1" } else { "" };
            let span = humantime::parse_duration(&format!("{one}{}", span.trim())).ok()?;
            Some(Self { key: key.trim().into(), max: max.trim().parse().ok()?, span })
        };
        let bad = || Refusal::invalid(format!("{text:?} is not a rate; write one like api=100/1m"));
        read().ok_or_else(bad).and_then(|rate| rate.validate().map(|()| rate))
    }
}

impl fmt::Display for Limit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}={}", self.key, self.max)
    }
}

impl fmt::Display for Rate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}={}/{}", self.key, self.max, humantime::format_duration(self.span))
    }
}
