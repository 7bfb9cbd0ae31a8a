//! Suggestions for a misspelled key or value.
//!
//! The errors of the JSON and TOML parsers are only text: they say where a file went wrong, but do
//! not tell a program whether a name was unknown, or which names are known. [`UnknownName::find`]
//! learns both from the target type, by deserializing just the failed path with its own error type.

use std::fmt::Display;
use std::iter::once;

use serde::de::value::{MapDeserializer, SeqDeserializer};
use serde::de::{self, DeserializeOwned, Deserializer, IntoDeserializer, Visitor};

/// One step from the top of a file towards the place where reading it failed.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum PathStep<'a> {
    /// A key of a table.
    Key(&'a str),
    /// Any item of a list.
    Item,
    /// The text that the path ends at.
    Text(&'a str),
}

/// A key, or a choice among fixed words, that a type does not have.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct UnknownName {
    kind: &'static str,
    name: String,
    known: Vec<&'static str>,
}

impl UnknownName {
    /// The first name on `path` that `T` does not have.
    pub fn find<T: DeserializeOwned>(path: &[PathStep<'_>]) -> Option<Self> {
        T::deserialize(PathDeserializer(path)).err()?.0
    }

    pub(crate) fn field(name: &str, known: &[&'static str]) -> Self {
        Self { kind: "field", name: name.into(), known: known.into() }
    }

    /// An error message that names the likely intended word, if one is near enough.
    pub fn suggestion(&self) -> Option<String> {
        let Self { kind, name, known } = self;
        let nearest = did_you_mean(name, known.iter().copied());
        (!nearest.is_empty()).then(|| format!("unknown {kind} `{name}`{nearest}"))
    }
}

/// `; did you mean …?` with the nearest of `known`, or nothing if none is near.
pub(crate) fn did_you_mean<'a>(typed: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    let typed = typed.to_lowercase();
    let scored = known.into_iter().map(|word| (strsim::jaro(&typed, &word.to_lowercase()), word));
    match scored.max_by(|a, b| a.0.total_cmp(&b.0)) {
        Some((score, word)) if score > 0.8 => format!("; did you mean `{word}`?"),
        _ => String::new(),
    }
}

/// `None` for an error of any other kind.
#[derive(Debug, thiserror::Error)]
#[error("the path does not deserialize")]
struct PathError(Option<UnknownName>);

impl de::Error for PathError {
    fn custom<T: Display>(_: T) -> Self {
        Self(None)
    }

    fn unknown_field(name: &str, known: &'static [&'static str]) -> Self {
        Self(Some(UnknownName::field(name, known)))
    }

    fn unknown_variant(name: &str, known: &'static [&'static str]) -> Self {
        Self(Some(UnknownName { kind: "variant", name: name.into(), known: known.into() }))
    }
}

/// A document that holds nothing but one path.
struct PathDeserializer<'a>(&'a [PathStep<'a>]);

impl<'de> Deserializer<'de> for PathDeserializer<'_> {
    type Error = PathError;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, PathError> {
        match self.0 {
            [PathStep::Key(key), rest @ ..] => {
                visitor.visit_map(MapDeserializer::new(once((*key, Self(rest)))))
            }
            [PathStep::Item, rest @ ..] => {
                visitor.visit_seq(SeqDeserializer::new(once(Self(rest))))
            }
            _ => Err(PathError(None)),
        }
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, PathError> {
        visitor.visit_some(self)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _name: &'static str,
        _variants: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, PathError> {
        match self.0 {
            [PathStep::Text(word) | PathStep::Key(word), ..] => {
                visitor.visit_enum(word.into_deserializer())
            }
            _ => Err(PathError(None)),
        }
    }

    serde::forward_to_deserialize_any! {
        bool i8 i16 i32 i64 u8 u16 u32 u64 f32 f64 char str string bytes byte_buf unit unit_struct
        newtype_struct seq tuple tuple_struct map struct identifier ignored_any
    }
}

impl IntoDeserializer<'_, PathError> for PathDeserializer<'_> {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}
