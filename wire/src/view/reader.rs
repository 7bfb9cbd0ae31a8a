//! Texts and lists, taken from the front of encoded bytes.

use serde::{Deserialize, Serialize, Serializer};

use crate::codec::varint::U16_MARKER;
use crate::codec::{self, Encoded};

/// Each step gives `None` for bytes that the codec would refuse.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Reader<'a>(pub(super) &'a [u8]);

impl<'a> Reader<'a> {
    #[inline(always)]
    pub(super) fn value<T: Deserialize<'a>>(&mut self) -> Option<T> {
        codec::decode_next(&mut self.0).ok()
    }

    #[inline(always)]
    pub(super) fn length(&mut self) -> Option<usize> {
        match self.0.split_first()? {
            (&small @ ..U16_MARKER, rest) => {
                self.0 = rest;
                Some(small.into())
            }
            _ => self.value::<u64>()?.try_into().ok(),
        }
    }

    #[inline(always)]
    pub(super) fn bytes(&mut self) -> Option<&'a [u8]> {
        let len = self.length()?;
        self.0.split_off(..len)
    }

    #[inline(always)]
    pub(super) fn text(&mut self) -> Option<&'a str> {
        as_text(self.bytes()?)
    }

    /// The bytes that `skip` passes.
    #[inline(always)]
    pub(super) fn span(&mut self, skip: impl FnOnce(&mut Self) -> Option<()>) -> Option<&'a [u8]> {
        let before = self.0;
        skip(self)?;
        before.get(..before.len() - self.0.len())
    }
}

#[inline(always)]
pub(super) fn as_text(bytes: &[u8]) -> Option<&str> {
    if bytes.is_ascii() {
        // SAFETY: ASCII is UTF-8. On a short name this check is several times the cheaper one.
        return Some(unsafe { str::from_utf8_unchecked(bytes) });
    }
    str::from_utf8(bytes).ok()
}

/// Encoded texts, one after another.
#[derive(Clone, Copy, Debug, Default)]
pub struct Texts<'a> {
    rest: Reader<'a>,
    left: usize,
}

impl<'a> Texts<'a> {
    /// Those of a list.
    #[inline]
    pub(super) fn of_list(encoded: &'a [u8], per_entry: usize) -> Self {
        let mut rest = Reader(encoded);
        Self { left: rest.length().unwrap_or(0).saturating_mul(per_entry), rest }
    }
}

impl<'a> Iterator for Texts<'a> {
    type Item = &'a str;

    #[inline(always)]
    fn next(&mut self) -> Option<&'a str> {
        self.left = self.left.checked_sub(1)?;
        self.rest.text()
    }
}

/// Encoded [`Properties`](crate::Properties), or no bytes if there is no pair.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Pairs<'a>(pub &'a [u8]);

impl<'a> Pairs<'a> {
    #[inline]
    pub fn iter(self) -> PairIter<'a> {
        PairIter(Texts::of_list(self.0, 2))
    }

    #[inline]
    pub fn is_empty(self) -> bool {
        self.0.is_empty()
    }
}

#[derive(Clone, Debug)]
pub struct PairIter<'a>(Texts<'a>);

impl<'a> Iterator for PairIter<'a> {
    type Item = (&'a str, &'a str);

    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        Some((self.0.next()?, self.0.next()?))
    }

    #[inline]
    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.0.left / 2, Some(self.0.left / 2))
    }
}

impl ExactSizeIterator for PairIter<'_> {}

impl Serialize for Pairs<'_> {
    #[inline]
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        Encoded(if self.is_empty() { &[0] } else { self.0 }).serialize(out)
    }
}
