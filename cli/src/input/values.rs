//! Values that read the same in a flag and in a file.

use std::fmt;
use std::marker::PhantomData;
use std::str::FromStr;
use std::time::Duration;

use headrace_wire::State;
use serde::de::{self, Deserializer, SeqAccess, Visitor};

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

/// A priority, by number or name.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Priority(pub(crate) i32);

impl FromStr for Priority {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let named = PRIORITIES.iter().find(|(name, _)| *name == text).map(|&(_, number)| number);
        named.or_else(|| text.parse().ok()).map(Self).ok_or_else(|| {
            let names = PRIORITIES.map(|(name, _)| name).join(", ");
            format!("{text:?} is not a priority; write a 32-bit number, or one of {names}")
        })
    }
}

/// An attempt limit. The protocol's zero, which means the default, is not for people.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Attempts(pub(crate) u32);

impl FromStr for Attempts {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let count = text.parse().ok().filter(|&count| count > 0);
        count.map(Self).ok_or_else(|| format!("{text:?} is not a number of attempts, from 1 up"))
    }
}

/// A duration with its unit.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Span(pub(crate) Duration);

impl FromStr for Span {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match humantime::parse_duration(text) {
            Ok(duration) if duration <= headrace_wire::limits::MAX_DURATION => Ok(Self(duration)),
            Ok(_) => Err(format!("{text:?} is over the limit of ten years")),
            Err(_) => Err(format!("{text:?} is not a duration; write 500ms, 30s, 5m, 2h or 1d")),
        }
    }
}

/// A `K=V` flag.
pub(crate) fn pair(text: &str) -> Result<(String, String), String> {
    match text.split_once('=') {
        Some((key, value)) if !key.is_empty() => Ok((key.into(), value.into())),
        _ => Err("write it as KEY=VALUE".into()),
    }
}

/// A `NAME=N` flag.
pub(crate) fn resource(text: &str) -> Result<(String, u64), String> {
    let parsed = pair(text).ok().and_then(|(name, count)| Some((name, count.parse().ok()?)));
    parsed.ok_or_else(|| "write it as NAME=N, with a whole number".into())
}

/// A job's state.
pub(crate) fn state(text: &str) -> Result<State, String> {
    State::ALL.iter().copied().find(|state| state.as_str() == text).ok_or_else(|| {
        let names: Vec<_> = State::ALL.iter().map(|state| state.as_str()).collect();
        format!("write one of {}", names.join(", "))
    })
}

/// Reads a file's text, number or boolean as a flag's value would be read.
pub(crate) fn from_scalar<'de, D, T>(input: D) -> Result<T, D::Error>
where
    D: Deserializer<'de>,
    T: FromStr<Err: fmt::Display>,
{
    input.deserialize_any(Scalar(PhantomData))
}

struct Scalar<T>(PhantomData<T>);

impl<T: FromStr<Err: fmt::Display>> Visitor<'_> for Scalar<T> {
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
        impl<'de> serde::Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
                $crate::input::values::from_scalar(input)
            }
        }
    )+};
}
pub(crate) use deserialize_as_flag;

deserialize_as_flag!(Attempts, Priority, Span);

/// Reads what a repeatable flag takes: a list of texts, or one alone.
pub(crate) fn one_or_many<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<String>, D::Error> {
    input.deserialize_any(Texts)
}

struct Texts;

impl<'de> Visitor<'de> for Texts {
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
