//! The one place that knows the byte encoding: bincode 2, little-endian, variable-length integers.

mod metered;

use std::fmt;
use std::marker::PhantomData;

use bincode::enc::write::Writer;
use bincode::error::EncodeError;
use serde::de::{DeserializeSeed, Error as _, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize};

use crate::limits::{MAX_BATCH_JOBS, MAX_FRAME_BYTES};
use crate::record::Fill;

/// bincode counts an integer at its width in memory, so an honest frame weighs more than its size.
const DECODE_LIMIT_BYTES: usize = 4 * MAX_FRAME_BYTES;

/// Bytes that are not a value of the expected type.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct DecodeError(String);

struct Append<'a>(&'a mut Vec<u8>);

impl Writer for Append<'_> {
    #[inline]
    fn write(&mut self, bytes: &[u8]) -> Result<(), EncodeError> {
        self.0.extend_from_slice(bytes);
        Ok(())
    }
}

/// Appends the encoding of `value` to `out`.
///
/// # Panics
/// If `T` serializes a sequence of unknown length, which no type of this protocol does.
pub fn encode<T: Serialize + ?Sized>(value: &T, out: &mut Vec<u8>) {
    bincode::serde::encode_into_writer(value, Append(out), bincode::config::standard())
        .expect("writing to memory cannot fail");
}

/// Decodes one value from the front of `input`, and moves `input` past it.
pub fn decode_next<'a, T: Deserialize<'a>>(input: &mut &'a [u8]) -> Result<T, DecodeError> {
    let config = bincode::config::standard().with_limit::<DECODE_LIMIT_BYTES>();
    let (value, used) =
        bincode::serde::borrow_decode_from_slice(input, config).map_err(|error| {
            DecodeError(match error {
                bincode::error::DecodeError::OtherString(cause) => cause,
                bincode::error::DecodeError::UnexpectedEnd { .. } => "it is cut short".into(),
                other => other.to_string(),
            })
        })?;
    *input = &input[used..];
    Ok(value)
}

/// Decodes a value that fills `input` exactly.
pub fn decode<'a, T: Deserialize<'a>>(mut input: &'a [u8]) -> Result<T, DecodeError> {
    let value = decode_next(&mut input)?;
    match input.len() {
        0 => Ok(value),
        extra => Err(DecodeError(format!("{extra} bytes follow its end"))),
    }
}

/// Like [`decode`], for what a stranger sent: it takes memory only for bytes that are there, and
/// for at most [`MAX_REQUEST_ENTRIES`](crate::limits::MAX_REQUEST_ENTRIES) entries of lists.
pub fn decode_bounded<'a, T: Deserialize<'a>>(input: &'a [u8]) -> Result<T, DecodeError> {
    decode(input).map(|metered::Metered(value)| value)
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
