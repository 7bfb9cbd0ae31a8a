//! Values that read the same in a flag, in a file and in an HTTP request.

use std::fmt;
use std::marker::PhantomData;
use std::str::FromStr;
use std::time::Duration;

pub use headrace_wire::properties_from_table;
use headrace_wire::{Collapse, State};
use serde::de::{self, Deserialize, Deserializer, SeqAccess, Visitor};
use serde_json::value::RawValue;

/// Taskcluster's names. `medium` is the default priority, 0.
const PRIORITIES: [(&str, i32); 7] = [
    ("highest", -3),
    ("very-high", -2),
    ("high", -1),
    ("medium", 0),
    ("low", 1),
    ("very-low", 2),
    ("lowest", 3),
];

/// Text that is not a value of the wanted type. The message says what to write instead.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct ValueError(String);

/// A priority, by number or name.
#[derive(Clone, Copy, Debug)]
pub struct Priority(pub i32);

impl FromStr for Priority {
    type Err = ValueError;

    fn from_str(text: &str) -> Result<Self, ValueError> {
        let named = PRIORITIES.iter().find(|(name, _)| *name == text).map(|&(_, number)| number);
        named.or_else(|| text.parse().ok()).map(Self).ok_or_else(|| {
            let names = PRIORITIES.map(|(name, _)| name).join(", ");
            ValueError(format!(
                "{text:?} is not a priority; write a 32-bit number, or one of {names}"
            ))
        })
    }
}

/// An attempt limit. The protocol's zero, which means the default, is not for people.
#[derive(Clone, Copy, Debug)]
pub struct Attempts(pub u32);

impl FromStr for Attempts {
    type Err = ValueError;

    fn from_str(text: &str) -> Result<Self, ValueError> {
        let count = text.parse().ok().filter(|&count| count > 0);
        count
            .map(Self)
            .ok_or_else(|| ValueError(format!("{text:?} is not a number of attempts, from 1 up")))
    }
}

/// A duration with its unit.
#[derive(Clone, Copy, Debug)]
pub struct HumanDuration(pub Duration);

impl FromStr for HumanDuration {
    type Err = ValueError;

    fn from_str(text: &str) -> Result<Self, ValueError> {
        match humantime::parse_duration(text) {
            Ok(duration) if duration <= headrace_wire::limits::MAX_DURATION => Ok(Self(duration)),
            Ok(_) => Err(ValueError(format!("{text:?} is over the limit of ten years"))),
            Err(_) => Err(ValueError(format!(
                "{text:?} is not a duration; write 500ms, 30s, 5m, 2h or 1d"
            ))),
        }
    }
}

/// Durations with commas between them.
#[derive(Clone, Debug)]
pub struct HumanDurations(pub Vec<Duration>);

impl FromStr for HumanDurations {
    type Err = ValueError;

    fn from_str(text: &str) -> Result<Self, ValueError> {
        let read = |part: &str| part.trim().parse().map(|HumanDuration(duration)| duration);
        text.split(',').map(read).collect::<Result<_, _>>().map(Self)
    }
}

/// A time in RFC 3339, as Unix milliseconds. Any time up to 1970 is 1, since 0 means none.
#[derive(Clone, Copy, Debug)]
pub struct Time(pub u64);

impl FromStr for Time {
    type Err = ValueError;

    fn from_str(text: &str) -> Result<Self, ValueError> {
        let time: jiff::Timestamp = text.parse().map_err(|_| {
            ValueError(format!(
                "{text:?} is not a time with an offset; write 2030-01-31T09:00:00Z or 2030-01-31T10:00:00+01:00"
            ))
        })?;
        // Rounded up, so that nothing starts early.
        Ok(Self((time.as_nanosecond().max(1) as u128).div_ceil(1_000_000) as u64))
    }
}

/// When a job replaces the older unstarted jobs of its lock.
#[derive(Clone, Copy, Debug)]
pub struct CollapseWhen(pub Collapse);

impl FromStr for CollapseWhen {
    type Err = ValueError;

    fn from_str(text: &str) -> Result<Self, ValueError> {
        match text {
            "false" => Ok(Self(Collapse::Never)),
            "true" | "on-enqueue" => Ok(Self(Collapse::OnEnqueue)),
            "when-triggered" => Ok(Self(Collapse::WhenTriggered)),
            _ => Err(ValueError("collapse is true, false, on-enqueue or when-triggered".into())),
        }
    }
}

/// A payload or a result in JSON. A string gives its text, and any other value is kept as written.
#[derive(Clone, Debug)]
pub struct Payload(pub String);

impl<'de> Deserialize<'de> for Payload {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let json = <&RawValue>::deserialize(input)?.get();
        if !json.starts_with('"') {
            return Ok(Self(json.into()));
        }
        let not_text = |_| de::Error::custom("the payload is not Unicode; use `payload_base64`");
        serde_json::from_str(json).map(Self).map_err(not_text)
    }
}

/// A job's state.
pub fn state(text: &str) -> Result<State, ValueError> {
    State::ALL.iter().copied().find(|state| state.as_str() == text).ok_or_else(|| {
        let names: Vec<_> = State::ALL.iter().map(|state| state.as_str()).collect();
        ValueError(format!("write one of {}", names.join(", ")))
    })
}

/// Reads a file's text, number or boolean as a flag's value would be read.
pub fn from_scalar<'de, D, T>(input: D) -> Result<T, D::Error>
where
    D: Deserializer<'de>,
    T: FromStr<Err: fmt::Display>,
{
    input.deserialize_any(ScalarVisitor(PhantomData))
}

struct ScalarVisitor<T>(PhantomData<T>);

impl<T: FromStr<Err: fmt::Display>> Visitor<'_> for ScalarVisitor<T> {
    type Value = T;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("text or a whole number")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<T, E> {
        text.parse().map_err(E::custom)
    }

    fn visit_bool<E: de::Error>(self, value: bool) -> Result<T, E> {
        self.visit_str(&value.to_string())
    }

    fn visit_i64<E: de::Error>(self, value: i64) -> Result<T, E> {
        self.visit_str(&value.to_string())
    }

    fn visit_u64<E: de::Error>(self, value: u64) -> Result<T, E> {
        self.visit_str(&value.to_string())
    }

    /// Exporters write 3 as 3.0 in a column that has gaps.
    fn visit_f64<E: de::Error>(self, value: f64) -> Result<T, E> {
        self.visit_str(&value.to_string())
    }
}

/// Implements `Deserialize` through `FromStr`.
macro_rules! deserialize_as_flag {
    ($($name:ty),+) => {$(
        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
                from_scalar(input)
            }
        }
    )+};
}

deserialize_as_flag!(Attempts, CollapseWhen, Priority, HumanDuration, Time);

/// Reads what a repeatable flag takes: a list of texts, or one alone.
pub fn one_or_many<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<String>, D::Error> {
    input.deserialize_any(OneOrManyVisitor)
}

struct OneOrManyVisitor;

impl<'de> Visitor<'de> for OneOrManyVisitor {
    type Value = Vec<String>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("text or a list of texts")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Self::Value, E> {
        Ok(vec![text.into()])
    }

    fn visit_unit<E: de::Error>(self) -> Result<Self::Value, E> {
        Ok(Vec::new())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut seq: A) -> Result<Self::Value, A::Error> {
        std::iter::from_fn(|| seq.next_element().transpose()).collect()
    }
}
