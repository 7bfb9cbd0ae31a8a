//! Records: structs whose encoding survives the addition of fields.

use std::collections::BTreeMap;

use bytes::Bytes;

use crate::Properties;

/// A value that a record's setter accepts for a field of type `T`.
///
/// Unlike [`Into`], it leaves integer literals a single type to infer.
pub trait IntoField<T> {
    /// Converts the value.
    fn into_field(self) -> T;
}

impl<T> IntoField<T> for T {
    fn into_field(self) -> T {
        self
    }
}

impl<T> IntoField<Option<T>> for T {
    fn into_field(self) -> Option<T> {
        Some(self)
    }
}

impl<const N: usize> IntoField<Vec<String>> for [&str; N] {
    fn into_field(self) -> Vec<String> {
        self.map(String::from).into()
    }
}

macro_rules! conversions {
    ($($from:ty => $to:ty: $convert:expr;)*) => {$(
        impl IntoField<$to> for $from {
            fn into_field(self) -> $to {
                $convert(self)
            }
        }
    )*};
}

conversions! {
    &str => String: String::from;
    &String => String: String::clone;
    &str => Bytes: |text: &str| Bytes::copy_from_slice(text.as_bytes());
    &[u8] => Bytes: Bytes::copy_from_slice;
    String => Bytes: Bytes::from;
    Vec<u8> => Bytes: Bytes::from;
}

/// A quick test for being the default.
///
/// Comparing two empty strings calls `memcmp` on dangling pointers, which takes a slow path in the
/// processor. Most fields of most records are empty, so that would be the protocol's largest cost.
#[doc(hidden)]
pub trait Blank {
    fn is_blank(&self) -> bool;
}

macro_rules! blank_when_empty {
    ($($type:ty),*) => {$(
        impl Blank for $type {
            #[inline]
            fn is_blank(&self) -> bool {
                self.is_empty()
            }
        }
    )*};
}

blank_when_empty!(&str, String, Bytes, Vec<String>, Properties, BTreeMap<String, u64>);

/// Picks [`Blank`] for a field whose type has it, because an inherent method goes before a trait's.
#[doc(hidden)]
pub struct Field<'a, T>(pub &'a T);

impl<T: Blank> Field<'_, T> {
    #[inline]
    pub fn is_default(&self) -> bool {
        self.0.is_blank()
    }
}

#[doc(hidden)]
pub trait ByComparison {
    fn is_default(&self) -> bool;
}

impl<T: Default + PartialEq> ByComparison for Field<'_, T> {
    #[inline]
    fn is_default(&self) -> bool {
        *self.0 == T::default()
    }
}

/// A record's fields: which are set, and decoding them into a record that is the default.
#[doc(hidden)]
pub trait Fill: Default {
    /// A bit for each field that is not the default, from the lowest.
    fn present(&self) -> u64;
    fn fill<'de, D: serde::Deserializer<'de>>(&mut self, input: D) -> Result<(), D::Error>;
}

/// Implements serde for a struct as a bitmap of the fields that differ from their default,
/// followed by those fields.
///
/// The encoding is positional, so this is the planned place for growth: a field added to the *end* of
/// the list takes the next bit, and every value encoded before still decodes. Never reorder or
/// remove a field. Fields left out of the list are not encoded. A struct may borrow from its input.
#[doc(hidden)]
#[macro_export]
macro_rules! sparse_serde {
    ($name:ident { $($field:ident),* $(,)? }) => {
        const _: () = {
            $crate::sparse_serde!(@record $name { $($field),* });

            impl $crate::__record::Fill for $name {
                #[inline]
                fn present(&self) -> u64 {
                    present(self)
                }
                #[inline]
                fn fill<'de, D: de::Deserializer<'de>>(&mut self, input: D) -> Result<(), D::Error> {
                    input.deserialize_tuple_struct(stringify!($name), 1 + FIELDS, Fields(self))
                }
            }
        };
    };
    ($name:ident<$a:lifetime> { $($field:ident),* $(,)? }) => {
        const _: () = { $crate::sparse_serde!(@record $name<$a> { $($field),* }); };
    };
    (@record $name:ident $(<$a:lifetime>)? { $($field:ident),* }) => {
        #[allow(unused_imports)]
        use $crate::__record::{ByComparison as _, Field};
        use $crate::__serde::de::{self, Error as _};
        use $crate::__serde::ser::{self, SerializeTupleStruct as _};

        #[allow(non_camel_case_types)]
        enum Bit { $($field,)* End }
        const FIELDS: usize = Bit::End as usize;

        #[inline(always)]
        fn present<$($a)?>(record: &$name<$($a)?>) -> u64 {
            0 $(| u64::from(!Field(&record.$field).is_default()) << Bit::$field as u32)*
        }

        impl<$($a)?> $crate::__record::Blank for $name<$($a)?> {
            #[inline]
            fn is_blank(&self) -> bool {
                $(Field(&self.$field).is_default())&&*
            }
        }

        impl<$($a)?> ser::Serialize for $name<$($a)?> {
            #[inline]
            fn serialize<S: ser::Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
                let present = present(self);
                let len = 1 + present.count_ones() as usize;
                let mut tuple = out.serialize_tuple_struct(stringify!($name), len)?;
                tuple.serialize_field(&present)?;
                $(if present & 1 << Bit::$field as u32 != 0 {
                    tuple.serialize_field(&self.$field)?;
                })*
                tuple.end()
            }
        }

        /// Fills in a default record where it lies, since some are too large to pass up cheaply.
        struct Fields<'r, $($a)?>(&'r mut $name<$($a)?>);

        impl<'de $(: $a, $a)?> de::Visitor<'de> for Fields<'_, $($a)?> {
            type Value = ();

            fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                // The format tests ask with `{:#}`, as serde has no other way to name the fields.
                f.write_str(if f.alternate() {
                    concat!("record" $(, " ", stringify!($field))*)
                } else {
                    stringify!($name)
                })
            }

            #[inline]
            fn visit_seq<A: de::SeqAccess<'de>>(self, mut seq: A) -> Result<(), A::Error> {
                let short = || A::Error::custom(concat!(stringify!($name), " is cut short"));
                let present: u64 = seq.next_element()?.ok_or_else(short)?;
                if present >> FIELDS != 0 {
                    return Err(A::Error::unknown_field(stringify!($name), &[]));
                }
                $(if present & 1 << Bit::$field as u32 != 0 {
                    self.0.$field = seq.next_element()?.ok_or_else(short)?;
                })*
                Ok(())
            }
        }

        impl<'de $(: $a, $a)?> de::Deserialize<'de> for $name<$($a)?> {
            #[inline]
            fn deserialize<D: de::Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
                let mut record = Self::default();
                input.deserialize_tuple_struct(stringify!($name), 1 + FIELDS, Fields(&mut record))?;
                Ok(record)
            }
        }
    };
}

/// Declares public structs with setters and the encoding of [`sparse_serde`].
macro_rules! record {
    ($(
        $(#[$meta:meta])*
        pub struct $name:ident { $($(#[$field_meta:meta])* pub $field:ident: $type:ty,)* }
    )*) => {$(
        $(#[$meta])*
        #[derive(Clone, Debug, Default, Eq, Hash)]
        #[allow(clippy::derived_hash_with_manual_eq, reason = "it only skips default fields")]
        #[non_exhaustive]
        pub struct $name { $($(#[$field_meta])* pub $field: $type,)* }

        impl PartialEq for $name {
            #[inline]
            fn eq(&self, other: &Self) -> bool {
                #[allow(unused_imports)]
                use $crate::__record::{ByComparison as _, Field};
                $((if Field(&other.$field).is_default() {
                    Field(&self.$field).is_default()
                } else {
                    self.$field == other.$field
                }))&&*
            }
        }

        impl $name {$(
            $(#[$field_meta])*
            #[must_use]
            #[inline]
            pub fn $field(mut self, value: impl $crate::IntoField<$type>) -> Self {
                self.$field = value.into_field();
                self
            }
        )*}

        $crate::sparse_serde!($name { $($field),* });
    )*};
}

pub(crate) use record;
