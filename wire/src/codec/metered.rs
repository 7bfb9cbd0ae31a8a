//! Decoding that counts list entries before it makes them.
//!
//! An empty string is one byte in a frame and 24 in memory, so the frame limit alone would let one
//! request take gigabytes. [`Meter`] wraps every part of a deserializer to pass one budget down.

use std::cell::Cell;
use std::fmt;

use serde::de::{
    Deserialize, DeserializeSeed, Deserializer, EnumAccess, Error, MapAccess, SeqAccess,
    VariantAccess, Visitor,
};

use crate::limits::MAX_REQUEST_ENTRIES;

pub(super) struct Metered<T>(pub T);

impl<'de, T: Deserialize<'de>> Deserialize<'de> for Metered<T> {
    #[inline]
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        T::deserialize(Meter(input, &Cell::new(MAX_REQUEST_ENTRIES))).map(Self)
    }
}

/// Any part of a deserializer, and how many entries are left.
struct Meter<'a, T>(T, &'a Cell<usize>);

/// The visitor of a list or a map, whose length comes from the input.
struct List<'a, V>(Meter<'a, V>);

impl<'a, V> List<'a, V> {
    fn charge<E: Error>(self, len: Option<usize>) -> Result<Meter<'a, V>, E> {
        let left = len.and_then(|len| self.0.1.get().checked_sub(len)).ok_or_else(|| {
            E::custom(format_args!(
                "its lists are over the limit of {MAX_REQUEST_ENTRIES} entries in all"
            ))
        })?;
        self.0.1.set(left);
        Ok(self.0)
    }
}

impl<'de, V: Visitor<'de>> Visitor<'de> for List<'_, V> {
    type Value = V::Value;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.expecting(f)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, seq: A) -> Result<V::Value, A::Error> {
        self.charge(seq.size_hint())?.visit_seq(seq)
    }

    fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<V::Value, A::Error> {
        let Meter(visitor, left) = self.charge(map.size_hint())?;
        visitor.visit_map(Meter(map, left))
    }
}

/// Methods that pass their arguments on, and their visitor as `$wrap` makes it.
macro_rules! forward {
    ($wrap:expr; $($method:ident($($argument:ident: $type:ty),*) $(as $inner:ident)?),* $(,)?) => {$(
        #[inline]
        fn $method<V: Visitor<'de>>(
            self,
            $($argument: $type,)*
            visitor: V,
        ) -> Result<V::Value, Self::Error> {
            forward!(@call self.0, $($inner)? $method; $($argument,)* $wrap(Meter(visitor, self.1)))
        }
    )*};
    (@call $on:expr, $method:ident $($_replaced:ident)?; $($argument:expr),*) => {
        $on.$method($($argument),*)
    };
}

fn bare<V>(visitor: Meter<'_, V>) -> V {
    visitor.0
}

type Names = &'static [&'static str];

impl<'de, D: Deserializer<'de>> Deserializer<'de> for Meter<'_, D> {
    type Error = D::Error;

    forward! { bare;
        deserialize_any(), deserialize_ignored_any(), deserialize_identifier(),
        deserialize_bool(), deserialize_char(), deserialize_f32(), deserialize_f64(),
        deserialize_i8(), deserialize_i16(), deserialize_i32(), deserialize_i64(),
        deserialize_u8(), deserialize_u16(), deserialize_u32(), deserialize_u64(),
        deserialize_unit(), deserialize_unit_struct(name: &'static str),
        deserialize_str(), deserialize_bytes(),
        // For these two, bincode would allocate whatever length the input claims.
        deserialize_string() as deserialize_str, deserialize_byte_buf() as deserialize_bytes,
    }
    forward! { List; deserialize_seq(), deserialize_map() }
    forward! { std::convert::identity;
        deserialize_option(),
        deserialize_tuple(len: usize),
        deserialize_newtype_struct(name: &'static str),
        deserialize_tuple_struct(name: &'static str, len: usize),
        deserialize_struct(name: &'static str, fields: Names),
        deserialize_enum(name: &'static str, variants: Names),
    }

    fn is_human_readable(&self) -> bool {
        false
    }
}

impl<'de, V: Visitor<'de>> Visitor<'de> for Meter<'_, V> {
    type Value = V::Value;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.expecting(f)
    }

    fn visit_none<E: Error>(self) -> Result<V::Value, E> {
        self.0.visit_none()
    }

    fn visit_some<D: Deserializer<'de>>(self, input: D) -> Result<V::Value, D::Error> {
        self.0.visit_some(Meter(input, self.1))
    }

    fn visit_newtype_struct<D: Deserializer<'de>>(self, input: D) -> Result<V::Value, D::Error> {
        self.0.visit_newtype_struct(Meter(input, self.1))
    }

    #[inline]
    fn visit_seq<A: SeqAccess<'de>>(self, seq: A) -> Result<V::Value, A::Error> {
        self.0.visit_seq(Meter(seq, self.1))
    }

    #[inline]
    fn visit_enum<A: EnumAccess<'de>>(self, variants: A) -> Result<V::Value, A::Error> {
        self.0.visit_enum(Meter(variants, self.1))
    }
}

impl<'de, S: DeserializeSeed<'de>> DeserializeSeed<'de> for Meter<'_, S> {
    type Value = S::Value;

    #[inline]
    fn deserialize<D: Deserializer<'de>>(self, input: D) -> Result<S::Value, D::Error> {
        self.0.deserialize(Meter(input, self.1))
    }
}

impl<'de, A: SeqAccess<'de>> SeqAccess<'de> for Meter<'_, A> {
    type Error = A::Error;

    #[inline]
    fn next_element_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, A::Error> {
        self.0.next_element_seed(Meter(seed, self.1))
    }

    fn size_hint(&self) -> Option<usize> {
        self.0.size_hint()
    }
}

impl<'de, A: MapAccess<'de>> MapAccess<'de> for Meter<'_, A> {
    type Error = A::Error;

    fn next_key_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, A::Error> {
        self.0.next_key_seed(Meter(seed, self.1))
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, A::Error> {
        self.0.next_value_seed(Meter(seed, self.1))
    }
}

impl<'a, 'de, A: EnumAccess<'de>> EnumAccess<'de> for Meter<'a, A> {
    type Error = A::Error;
    type Variant = Meter<'a, A::Variant>;

    #[inline]
    fn variant_seed<S: DeserializeSeed<'de>>(
        self,
        seed: S,
    ) -> Result<(S::Value, Self::Variant), A::Error> {
        self.0.variant_seed(seed).map(|(tag, variant)| (tag, Meter(variant, self.1)))
    }
}

impl<'de, A: VariantAccess<'de>> VariantAccess<'de> for Meter<'_, A> {
    type Error = A::Error;

    fn unit_variant(self) -> Result<(), A::Error> {
        self.0.unit_variant()
    }

    #[inline]
    fn newtype_variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<S::Value, A::Error> {
        self.0.newtype_variant_seed(Meter(seed, self.1))
    }

    forward! { std::convert::identity; tuple_variant(len: usize), struct_variant(fields: Names) }
}
