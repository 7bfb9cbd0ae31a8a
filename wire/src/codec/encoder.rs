//! From values to bytes.

use std::cell::Cell;
use std::fmt;

use serde::ser::{self, Serialize, Serializer};

use super::varint;
use crate::version::{Addition, Version};

pub(super) struct Encoder<'a, R>(pub(super) &'a mut Vec<u8>, pub(super) R);

/// Who will read the bytes. It is a type, so that the newest version pays for no check.
pub(super) trait Reader: Copy {
    const WANTS_LENGTHS: bool = true;

    /// A bit for each field of the record that the reader does not know.
    #[inline(always)]
    fn lacked_fields(self, _record: Name) -> u64 {
        0
    }

    #[inline(always)]
    fn check_variant(self, _enum: Name, _tag: u32) {}
}

#[derive(Clone, Copy)]
pub(super) struct Newest;

impl Reader for Newest {}

/// For the bytes of an [`Encoded`](super::Encoded).
#[derive(Clone, Copy)]
struct Verbatim;

impl Reader for Verbatim {
    const WANTS_LENGTHS: bool = false;
}

pub(super) struct Older {
    pub(super) version: Version,
    /// The first that was met.
    pub(super) lacked_variant: Cell<Option<&'static Addition>>,
}

impl Reader for &Older {
    #[inline]
    fn lacked_fields(self, record: Name) -> u64 {
        self.version.lacks_fields(record).fold(0, |bits, field| bits | 1 << field.position)
    }

    #[inline]
    fn check_variant(self, name: Name, tag: u32) {
        let first = self.lacked_variant.get();
        self.lacked_variant.set(first.or_else(|| self.version.lacks_variant(name, tag)));
    }
}

/// Writing to memory cannot fail. With an error that has no value, no step checks for one.
#[derive(Debug, thiserror::Error)]
pub(super) enum Never {}

impl ser::Error for Never {
    fn custom<T: fmt::Display>(cause: T) -> Self {
        panic!("a value cannot be encoded: {cause}")
    }
}

type Done = Result<(), Never>;
type Name = &'static str;

impl<R: Reader> Encoder<'_, R> {
    #[inline(always)]
    fn open(self, count_or_tag: u64) -> Result<Self, Never> {
        varint::write(count_or_tag, self.0);
        Ok(self)
    }

    #[inline(always)]
    fn variant(self, name: Name, tag: u32) -> Result<Self, Never> {
        self.1.check_variant(name, tag);
        self.open(tag.into())
    }

    #[inline]
    fn fixed(self, bytes: &[u8]) -> Done {
        self.0.extend_from_slice(bytes);
        Ok(())
    }
}

macro_rules! scalars {
    ($($method:ident($value:ident: $type:ty) => $as:ident($converted:expr);)*) => {$(
        #[inline(always)]
        fn $method(self, $value: $type) -> Done {
            self.$as($converted)
        }
    )*};
}

impl<'a, R: Reader> Serializer for Encoder<'a, R> {
    type Ok = ();
    type Error = Never;
    type SerializeSeq = Self;
    type SerializeTuple = Self;
    type SerializeTupleStruct = Record<'a, R>;
    type SerializeTupleVariant = Self;
    type SerializeMap = Self;
    type SerializeStruct = Self;
    type SerializeStructVariant = Self;

    scalars! {
        serialize_bool(value: bool) => fixed(&[value.into()]);
        serialize_u8(value: u8) => fixed(&[value]);
        serialize_i8(value: i8) => fixed(&value.to_le_bytes());
        serialize_f32(value: f32) => fixed(&value.to_le_bytes());
        serialize_f64(value: f64) => fixed(&value.to_le_bytes());
        serialize_char(value: char) => fixed(value.encode_utf8(&mut [0; 4]).as_bytes());
        serialize_u16(value: u16) => serialize_u64(value.into());
        serialize_u32(value: u32) => serialize_u64(value.into());
        serialize_i16(value: i16) => serialize_i64(value.into());
        serialize_i32(value: i32) => serialize_i64(value.into());
        serialize_i64(value: i64) => serialize_u64(varint::zigzag(value));
        serialize_str(value: &str) => serialize_bytes(value.as_bytes());
    }

    #[inline(always)]
    fn serialize_u64(self, value: u64) -> Done {
        self.open(value).map(drop)
    }

    #[inline]
    fn serialize_bytes(self, bytes: &[u8]) -> Done {
        if R::WANTS_LENGTHS { self.open(bytes.len() as u64)? } else { self }.fixed(bytes)
    }

    #[inline]
    fn serialize_none(self) -> Done {
        self.serialize_u8(0)
    }

    #[inline]
    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Done {
        value.serialize(self.open(1)?)
    }

    fn serialize_unit(self) -> Done {
        Ok(())
    }

    fn serialize_unit_struct(self, _: Name) -> Done {
        Ok(())
    }

    #[inline]
    fn serialize_unit_variant(self, name: Name, tag: u32, _: Name) -> Done {
        self.variant(name, tag).map(drop)
    }

    #[inline(always)]
    fn serialize_newtype_struct<T: Serialize + ?Sized>(self, name: Name, value: &T) -> Done {
        match name {
            super::ENCODED => value.serialize(Encoder(self.0, Verbatim)),
            _ => value.serialize(self),
        }
    }

    #[inline]
    fn serialize_newtype_variant<T>(self, name: Name, tag: u32, _: Name, value: &T) -> Done
    where
        T: Serialize + ?Sized,
    {
        value.serialize(self.variant(name, tag)?)
    }

    #[inline]
    fn serialize_seq(self, len: Option<usize>) -> Result<Self, Never> {
        self.open(len.ok_or_else(|| ser::Error::custom("its length is unknown"))? as u64)
    }

    #[inline]
    fn serialize_map(self, len: Option<usize>) -> Result<Self, Never> {
        self.serialize_seq(len)
    }

    #[inline]
    fn serialize_tuple(self, _: usize) -> Result<Self, Never> {
        Ok(self)
    }

    #[inline(always)]
    fn serialize_tuple_struct(self, name: Name, _: usize) -> Result<Record<'a, R>, Never> {
        Ok(Record { lacked: self.1.lacked_fields(name), unwritten: None, encoder: self })
    }

    #[inline]
    fn serialize_struct(self, _: Name, _: usize) -> Result<Self, Never> {
        Ok(self)
    }

    fn serialize_tuple_variant(self, of: Name, tag: u32, _: Name, _: usize) -> Result<Self, Never> {
        self.variant(of, tag)
    }

    fn serialize_struct_variant(
        self,
        of: Name,
        tag: u32,
        _: Name,
        _: usize,
    ) -> Result<Self, Never> {
        self.variant(of, tag)
    }

    fn is_human_readable(&self) -> bool {
        false
    }
}

/// The parts of every compound value follow each other bare.
macro_rules! compounds {
    ($($compound:ident: $($method:ident($($name:ty)?)),*;)*) => {$(
        impl<R: Reader> ser::$compound for Encoder<'_, R> {
            type Ok = ();
            type Error = Never;

            $(#[inline(always)]
            fn $method<T: Serialize + ?Sized>(&mut self, $(_: $name,)? part: &T) -> Done {
                part.serialize(Encoder(self.0, self.1))
            })*

            #[inline]
            fn end(self) -> Done {
                Ok(())
            }
        }
    )*};
}

compounds! {
    SerializeSeq: serialize_element();
    SerializeTuple: serialize_element();
    SerializeTupleVariant: serialize_field();
    SerializeMap: serialize_key(), serialize_value();
    SerializeStruct: serialize_field(Name);
    SerializeStructVariant: serialize_field(Name);
}

/// A bitmap and the fields that it names, less those that the reader does not know.
pub(super) struct Record<'a, R> {
    encoder: Encoder<'a, R>,
    lacked: u64,
    /// The bits of the fields that are yet to come, once the bitmap has.
    unwritten: Option<u64>,
}

impl<R: Reader> ser::SerializeTupleStruct for Record<'_, R> {
    type Ok = ();
    type Error = Never;

    #[inline(always)]
    fn serialize_field<T: Serialize + ?Sized>(&mut self, part: &T) -> Done {
        let Encoder(out, reader) = &mut self.encoder;
        if self.lacked == 0 {
            return part.serialize(Encoder(out, *reader));
        }
        let Some(unwritten) = &mut self.unwritten else {
            // serde shows a value only by serializing it.
            let start = out.len();
            part.serialize(Encoder(out, *reader))?;
            let present: u64 = super::decode(&out[start..]).expect("a record starts with a bitmap");
            out.truncate(start);
            varint::write(present & !self.lacked, out);
            self.unwritten = Some(present);
            return Ok(());
        };
        let bit = *unwritten & unwritten.wrapping_neg();
        *unwritten ^= bit;
        if bit & self.lacked == 0 { part.serialize(Encoder(out, *reader)) } else { Ok(()) }
    }

    #[inline]
    fn end(self) -> Done {
        Ok(())
    }
}
