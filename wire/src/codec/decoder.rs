//! From bytes to values. Memory is taken only for bytes that are there.

use serde::de::value::U32Deserializer;
use serde::de::{
    DeserializeSeed, Deserializer, EnumAccess, Error as _, MapAccess, SeqAccess, VariantAccess,
    Visitor,
};

use super::varint::{U16_MARKER, U32_MARKER, U64_MARKER, unzigzag};
use super::{Cause, DecodeError};
use crate::limits::MAX_REQUEST_ENTRIES;
use crate::version::Version;
use crate::view;

type Decoded<T> = Result<T, DecodeError>;
type Name = &'static str;
type Names = &'static [Name];

pub(crate) struct Decoder<'de, 'v> {
    pub(crate) rest: &'de [u8],
    /// For all lists together. An empty string is one byte in a frame and 24 in memory, so the
    /// frame limit alone would let one request take gigabytes.
    entries_left: usize,
    /// `None` for the newest, which lacks nothing.
    older: Option<&'v Version>,
}

#[cold]
fn malformed(cause: &str) -> DecodeError {
    DecodeError::custom(cause)
}

#[cold]
fn cut_short() -> DecodeError {
    malformed("it is cut short")
}

impl<'de, 'v> Decoder<'de, 'v> {
    #[inline]
    pub(crate) fn new(input: &'de [u8]) -> Self {
        Self { rest: input, entries_left: usize::MAX, older: None }
    }

    #[inline]
    pub(super) fn bounded(input: &'de [u8], older: Option<&'v Version>) -> Self {
        Self { rest: input, entries_left: MAX_REQUEST_ENTRIES, older }
    }

    #[inline(always)]
    fn fixed<const N: usize>(&mut self) -> Decoded<[u8; N]> {
        let (bytes, rest) = self.rest.split_first_chunk().ok_or_else(cut_short)?;
        self.rest = rest;
        Ok(*bytes)
    }

    #[inline(always)]
    fn unsigned(&mut self, widest: u8) -> Decoded<u64> {
        match self.fixed()? {
            [small @ ..U16_MARKER] => Ok(small.into()),
            [marker] => self.wide(marker, widest),
        }
    }

    fn wide(&mut self, marker: u8, widest: u8) -> Decoded<u64> {
        Ok(match marker {
            _ if marker > widest => return Err(malformed("an integer is too wide for its field")),
            U16_MARKER => u16::from_le_bytes(self.fixed()?).into(),
            U32_MARKER => u32::from_le_bytes(self.fixed()?).into(),
            _ => u64::from_le_bytes(self.fixed()?),
        })
    }

    #[inline(always)]
    fn length(&mut self) -> Decoded<usize> {
        Ok(self.unsigned(U64_MARKER)?.try_into().unwrap_or(usize::MAX))
    }

    #[inline]
    fn flag(&mut self) -> Decoded<bool> {
        match self.fixed()? {
            [flag @ (0 | 1)] => Ok(flag == 1),
            _ => Err(malformed("a flag is neither 0 nor 1")),
        }
    }

    #[inline]
    fn bytes(&mut self) -> Decoded<&'de [u8]> {
        let len = self.length()?;
        self.rest.split_off(..len).ok_or_else(cut_short)
    }

    #[inline]
    fn text(&mut self) -> Decoded<&'de str> {
        let bytes = self.bytes()?;
        if bytes.is_ascii() {
            // SAFETY: ASCII is UTF-8. On a short name this check is several times the cheaper one.
            return Ok(unsafe { str::from_utf8_unchecked(bytes) });
        }
        str::from_utf8(bytes).map_err(|_| malformed("a text is not UTF-8"))
    }

    fn character(&mut self) -> Decoded<char> {
        let longest = &self.rest[..self.rest.len().min(4)];
        let first = longest.utf8_chunks().next().and_then(|chunk| chunk.valid().chars().next());
        let first = first.ok_or_else(|| malformed("a character is not UTF-8"))?;
        self.rest = &self.rest[first.len_utf8()..];
        Ok(first)
    }

    #[inline]
    fn list(&mut self) -> Decoded<Parts<'_, 'de, 'v>> {
        let left = self.length()?;
        self.entries_left = self.entries_left.checked_sub(left).ok_or_else(|| {
            DecodeError::custom(format_args!(
                "its lists are over the limit of {MAX_REQUEST_ENTRIES} entries in all"
            ))
        })?;
        Ok(Parts { decoder: self, left })
    }

    /// Looks ahead at the bitmap of the record `name`.
    fn check_fields(&self, version: &Version, name: Name) -> Decoded<()> {
        version.lacks_fields(name).try_for_each(|field| {
            match Decoder::new(self.rest).unsigned(U64_MARKER)? >> field.position & 1 {
                0 => Ok(()),
                _ => Err(DecodeError::new(Cause::Lacked(field))),
            }
        })
    }

    #[inline(always)]
    fn tag(&mut self, name: Name, variants: Names) -> Decoded<u32> {
        let tag = self.unsigned(U32_MARKER)? as u32;
        if tag as usize >= variants.len() {
            return Err(DecodeError::new(Cause::UnknownVariant(name, tag)));
        }
        match self.older.and_then(|version| version.lacks_variant(name, tag)) {
            Some(variant) => Err(DecodeError::new(Cause::Lacked(variant))),
            None => Ok(tag),
        }
    }
}

macro_rules! visits {
    ($($method:ident($this:ident $(, $unused:ty)*) => $visit:ident($($value:expr)?);)*) => {$(
        #[inline(always)]
        fn $method<V: Visitor<'de>>($this, $(_: $unused,)* visitor: V) -> Decoded<V::Value> {
            visitor.$visit($($value)?)
        }
    )*};
}

impl<'de> Deserializer<'de> for &mut Decoder<'de, '_> {
    type Error = DecodeError;

    // Each cast is within the width that its marker allows.
    visits! {
        deserialize_bool(self) => visit_bool(self.flag()?);
        deserialize_u8(self) => visit_u8(u8::from_le_bytes(self.fixed()?));
        deserialize_i8(self) => visit_i8(i8::from_le_bytes(self.fixed()?));
        deserialize_f32(self) => visit_f32(f32::from_le_bytes(self.fixed()?));
        deserialize_f64(self) => visit_f64(f64::from_le_bytes(self.fixed()?));
        deserialize_u16(self) => visit_u16(self.unsigned(U16_MARKER)? as u16);
        deserialize_u32(self) => visit_u32(self.unsigned(U32_MARKER)? as u32);
        deserialize_u64(self) => visit_u64(self.unsigned(U64_MARKER)?);
        deserialize_i16(self) => visit_i16(unzigzag(self.unsigned(U16_MARKER)?) as i16);
        deserialize_i32(self) => visit_i32(unzigzag(self.unsigned(U32_MARKER)?) as i32);
        deserialize_i64(self) => visit_i64(unzigzag(self.unsigned(U64_MARKER)?));
        deserialize_char(self) => visit_char(self.character()?);
        deserialize_str(self) => visit_borrowed_str(self.text()?);
        deserialize_string(self) => visit_borrowed_str(self.text()?);
        deserialize_bytes(self) => visit_borrowed_bytes(self.bytes()?);
        deserialize_byte_buf(self) => visit_borrowed_bytes(self.bytes()?);
        deserialize_unit(self) => visit_unit();
        deserialize_unit_struct(self, Name) => visit_unit();
        deserialize_seq(self) => visit_seq(self.list()?);
        deserialize_map(self) => visit_map(self.list()?);
    }

    #[inline(always)]
    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        name: Name,
        visitor: V,
    ) -> Decoded<V::Value> {
        let in_place = (name == view::STORED_RULES).then(|| view::stored_rules_len(self.rest));
        match in_place.flatten().and_then(|len| self.rest.split_off(..len)) {
            Some(rules) => visitor.visit_borrowed_bytes(rules),
            None => visitor.visit_newtype_struct(self),
        }
    }

    #[inline(always)]
    fn deserialize_enum<V>(self, name: Name, variants: Names, visitor: V) -> Decoded<V::Value>
    where
        V: Visitor<'de>,
    {
        let tag = self.tag(name, variants)?;
        visitor.visit_enum(Variant { decoder: self, tag })
    }

    #[inline]
    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Decoded<V::Value> {
        if self.flag()? { visitor.visit_some(self) } else { visitor.visit_none() }
    }

    #[inline(always)]
    fn deserialize_tuple<V: Visitor<'de>>(self, len: usize, visitor: V) -> Decoded<V::Value> {
        visitor.visit_seq(Parts { decoder: self, left: len })
    }

    #[inline(always)]
    fn deserialize_tuple_struct<V>(self, name: Name, len: usize, visitor: V) -> Decoded<V::Value>
    where
        V: Visitor<'de>,
    {
        if let Some(version) = self.older {
            self.check_fields(version, name)?;
        }
        self.deserialize_tuple(len, visitor)
    }

    #[inline]
    fn deserialize_struct<V>(self, _: Name, fields: Names, visitor: V) -> Decoded<V::Value>
    where
        V: Visitor<'de>,
    {
        self.deserialize_tuple(fields.len(), visitor)
    }

    fn deserialize_any<V: Visitor<'de>>(self, _: V) -> Decoded<V::Value> {
        Err(malformed("this encoding does not describe its values"))
    }

    serde::forward_to_deserialize_any!(identifier ignored_any);

    fn is_human_readable(&self) -> bool {
        false
    }
}

/// The fields of a struct, or the entries of a list or a map.
struct Parts<'a, 'de, 'v> {
    decoder: &'a mut Decoder<'de, 'v>,
    left: usize,
}

impl<'de> SeqAccess<'de> for Parts<'_, 'de, '_> {
    type Error = DecodeError;

    #[inline(always)]
    fn next_element_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Decoded<Option<S::Value>> {
        let Some(left) = self.left.checked_sub(1) else { return Ok(None) };
        self.left = left;
        seed.deserialize(&mut *self.decoder).map(Some)
    }

    #[inline]
    fn size_hint(&self) -> Option<usize> {
        Some(self.left)
    }
}

impl<'de> MapAccess<'de> for Parts<'_, 'de, '_> {
    type Error = DecodeError;

    fn next_key_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Decoded<Option<S::Value>> {
        self.next_element_seed(seed)
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Decoded<S::Value> {
        seed.deserialize(&mut *self.decoder)
    }
}

/// An enum whose tag has been read.
struct Variant<'a, 'de, 'v> {
    decoder: &'a mut Decoder<'de, 'v>,
    tag: u32,
}

impl<'a, 'de, 'v> EnumAccess<'de> for Variant<'a, 'de, 'v> {
    type Error = DecodeError;
    type Variant = &'a mut Decoder<'de, 'v>;

    #[inline(always)]
    fn variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Decoded<(S::Value, Self::Variant)> {
        seed.deserialize(U32Deserializer::new(self.tag)).map(|variant| (variant, self.decoder))
    }
}

impl<'de> VariantAccess<'de> for &mut Decoder<'de, '_> {
    type Error = DecodeError;

    #[inline]
    fn unit_variant(self) -> Decoded<()> {
        Ok(())
    }

    #[inline]
    fn newtype_variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Decoded<S::Value> {
        seed.deserialize(self)
    }

    fn tuple_variant<V: Visitor<'de>>(self, len: usize, visitor: V) -> Decoded<V::Value> {
        self.deserialize_tuple(len, visitor)
    }

    fn struct_variant<V: Visitor<'de>>(self, fields: Names, visitor: V) -> Decoded<V::Value> {
        self.deserialize_tuple(fields.len(), visitor)
    }
}
