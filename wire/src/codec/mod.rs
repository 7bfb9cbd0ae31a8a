//! The one place that knows the byte encoding: that of bincode 2, with little-endian,
//! variable-length integers.
//!
//! The bincode crate is the oracle of this module's tests. On the job cycle it took a third of all
//! instructions, in both engine and client, and it cannot bound the entries of lists.

mod decoder;
mod encoder;
mod varint;

use std::fmt;
use std::marker::PhantomData;

use serde::de::{self, DeserializeSeed, Error as _, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize};

pub(crate) use self::decoder::Decoder;
use self::encoder::Encoder;
use crate::limits::MAX_BATCH_JOBS;
use crate::record::Fill;

/// Bytes that are not a value of the expected type.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
#[allow(clippy::box_collection, reason = "a one-word error keeps results in registers")]
pub struct DecodeError(Box<String>);

impl de::Error for DecodeError {
    #[cold]
    fn custom<T: fmt::Display>(cause: T) -> Self {
        Self(Box::new(cause.to_string()))
    }
}

/// Appends the encoding of `value` to `out`.
///
/// # Panics
/// If `T` serializes a sequence of unknown length, which no type of this protocol does.
#[inline]
pub fn encode<T: Serialize + ?Sized>(value: &T, out: &mut Vec<u8>) {
    let Ok(()) = value.serialize(Encoder(out));
}

/// Decodes one value from the front of `input`, and moves `input` past it.
#[inline]
pub fn decode_next<'a, T: Deserialize<'a>>(input: &mut &'a [u8]) -> Result<T, DecodeError> {
    let mut decoder = Decoder::new(input);
    T::deserialize(&mut decoder).inspect(|_| *input = decoder.rest)
}

/// Decodes a value that fills `input` exactly.
#[inline]
pub fn decode<'a, T: Deserialize<'a>>(input: &'a [u8]) -> Result<T, DecodeError> {
    decode_all(Decoder::new(input))
}

/// Like [`decode`], for what a stranger sent: its lists may have at most
/// [`MAX_REQUEST_ENTRIES`](crate::limits::MAX_REQUEST_ENTRIES) entries in all.
#[inline]
pub fn decode_bounded<'a, T: Deserialize<'a>>(input: &'a [u8]) -> Result<T, DecodeError> {
    decode_all(Decoder::bounded(input))
}

#[inline]
fn decode_all<'a, T: Deserialize<'a>>(mut decoder: Decoder<'a>) -> Result<T, DecodeError> {
    let value = T::deserialize(&mut decoder);
    match decoder.rest.len() {
        extra @ 1.. if value.is_ok() => {
            Err(DecodeError::custom(format_args!("{extra} bytes follow its end")))
        }
        _ => value,
    }
}

/// A list of records, refused by its length before it is read: an empty record is one byte on the
/// wire but hundreds in memory.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize)]
#[serde(transparent)]
pub struct Batch<T>(pub Vec<T>);

impl<T> crate::IntoField<Batch<T>> for Vec<T> {
    fn into_field(self) -> Batch<T> {
        Batch(self)
    }
}

impl<'de, T: Fill> Deserialize<'de> for Batch<T> {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        input.deserialize_seq(BatchVisitor(PhantomData))
    }
}

struct BatchVisitor<T>(PhantomData<T>);

impl<'de, T: Fill> Visitor<'de> for BatchVisitor<T> {
    type Value = Batch<T>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a batch")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut seq: A) -> Result<Batch<T>, A::Error> {
        let len = seq.size_hint().unwrap_or(0);
        if len > MAX_BATCH_JOBS {
            let cause = format!("a batch of {len} jobs is over the limit of {MAX_BATCH_JOBS}");
            return Err(A::Error::custom(cause));
        }
        let mut items = Vec::with_capacity(len.min(1024));
        while seq.next_element_seed(Push(&mut items))?.is_some() {}
        Ok(Batch(items))
    }
}

struct Push<'a, T>(&'a mut Vec<T>);

impl<'de, T: Fill> DeserializeSeed<'de> for Push<'_, T> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, input: D) -> Result<(), D::Error> {
        let at = self.0.len();
        self.0.resize_with(at + 1, T::default);
        self.0[at].fill(input)
    }
}
