//! The one place that knows the byte encoding: that of bincode 2, with little-endian,
//! variable-length integers.
//!
//! The bincode crate is the oracle of this module's tests. On the job cycle it took a third of all
//! instructions, in both engine and client, and it cannot bound the entries of lists.

mod decoder;
mod encoder;
pub(crate) mod varint;

use std::cell::Cell;
use std::fmt;
use std::marker::PhantomData;

use serde::de::{self, DeserializeSeed, Error as _, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use self::decoder::Decoder;
use self::encoder::{Encoder, Newest, Older};
use crate::limits::MAX_BATCH_JOBS;
use crate::record::{Blank, Fill};
use crate::version::{Addition, Version};

/// Bytes that are not a value of the expected type.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
// Boxed, because a one-word error keeps results in registers.
pub struct DecodeError(Box<Cause>);

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
enum Cause {
    #[error("{0}")]
    Malformed(String),
    #[error("{0} has a field that this version does not know")]
    UnknownField(String),
    #[error("{0} has no variant {1} in this version")]
    UnknownVariant(&'static str, u32),
    #[error("{} needs version {}", .0, .0.version)]
    Lacked(&'static Addition),
}

impl DecodeError {
    #[cold]
    fn new(cause: Cause) -> Self {
        Self(Box::new(cause))
    }

    /// Whether the bytes hold a variant or a field that a later version may have added.
    pub fn is_too_new(&self) -> bool {
        !matches!(*self.0, Cause::Malformed(_))
    }

    /// The addition that stopped [`decode_for`].
    #[doc(hidden)]
    pub fn lacked(&self) -> Option<&'static Addition> {
        match *self.0 {
            Cause::Lacked(addition) => Some(addition),
            _ => None,
        }
    }
}

impl de::Error for DecodeError {
    #[cold]
    fn custom<T: fmt::Display>(cause: T) -> Self {
        Self::new(Cause::Malformed(cause.to_string()))
    }

    /// A field has no name in this encoding, so a record passes its own.
    fn unknown_field(record: &str, _: &'static [&'static str]) -> Self {
        Self::new(Cause::UnknownField(record.into()))
    }
}

/// Appends the encoding of `value` to `out`.
///
/// # Panics
/// If `T` serializes a sequence of unknown length, which no type of this protocol does.
#[inline]
pub fn encode<T: Serialize + ?Sized>(value: &T, out: &mut Vec<u8>) {
    let Ok(()) = value.serialize(Encoder(out, Newest));
}

/// As [`encode`], without the fields that `version` lacks. A variant cannot be left out, so one
/// that it lacks is the error, and `out` then ends in bytes that are of no use.
#[doc(hidden)]
#[inline]
pub fn encode_for<T: Serialize + ?Sized>(
    version: Version,
    value: &T,
    out: &mut Vec<u8>,
) -> Result<(), &'static Addition> {
    if version.is_newest() {
        encode(value, out);
        return Ok(());
    }
    let older = Older { version, lacked_variant: Cell::new(None) };
    let Ok(()) = value.serialize(Encoder(out, &older));
    older.lacked_variant.get().map_or(Ok(()), Err)
}

/// Decodes one value from the front of `input`, and moves `input` past it.
#[inline]
pub fn decode_next<'a, T: Deserialize<'a>>(input: &mut &'a [u8]) -> Result<T, DecodeError> {
    let mut decoder = Decoder::new(input);
    T::deserialize(&mut decoder).inspect(|_| *input = decoder.rest)
}

/// As [`decode_next`], with the bound of [`decode_bounded`].
pub(crate) fn decode_next_bounded<'a, T: Deserialize<'a>>(
    input: &mut &'a [u8],
) -> Result<T, DecodeError> {
    let mut decoder = Decoder::bounded(input, None);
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
    decode_for(Version::NEWEST, input)
}

/// As [`decode_bounded`], and refuses every variant and field that `version` lacks.
#[doc(hidden)]
#[inline]
pub fn decode_for<'a, T: Deserialize<'a>>(
    version: Version,
    input: &'a [u8],
) -> Result<T, DecodeError> {
    decode_all(Decoder::bounded(input, (!version.is_newest()).then_some(&version)))
}

#[inline]
fn decode_all<'a, T: Deserialize<'a>>(mut decoder: Decoder<'a, '_>) -> Result<T, DecodeError> {
    let value = T::deserialize(&mut decoder);
    match decoder.rest.len() {
        extra @ 1.. if value.is_ok() => {
            Err(DecodeError::custom(format_args!("{extra} bytes follow its end")))
        }
        _ => value,
    }
}

/// Borrowed bytes. serde would write a bare slice byte by byte.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(transparent)]
pub struct ByteSlice<'a>(pub &'a [u8]);

impl Serialize for ByteSlice<'_> {
    #[inline(always)]
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        out.serialize_bytes(self.0)
    }
}

impl Blank for ByteSlice<'_> {
    #[inline]
    fn is_blank(&self) -> bool {
        self.0.is_empty()
    }
}

/// The name by which the encoder knows an [`Encoded`].
const ENCODED: &str = "$Encoded";

/// Bytes that are in this encoding already, and are written as they are.
#[doc(hidden)]
#[derive(Clone, Copy, Debug)]
pub struct Encoded<'a>(pub &'a [u8]);

impl Serialize for Encoded<'_> {
    #[inline(always)]
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        out.serialize_newtype_struct(ENCODED, &ByteSlice(self.0))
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
