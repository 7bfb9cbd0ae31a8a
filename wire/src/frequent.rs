//! The three requests of the job cycle and their replies, read and written where they lie.
//!
//! The bytes are those of [`Request`](crate::Request) and [`Reply`](crate::Reply). Making and
//! dropping those values costs the engine as much as deciding them, and this spares it.

use std::time::Duration;

use serde::ser::SerializeTuple as _;
use serde::{Deserialize, Serialize, Serializer};

use crate::codec::Decoder;
use crate::limits::{MAX_ATTEMPTS, MAX_NAME_BYTES, MAX_PAYLOAD_BYTES};
use crate::validate::is_printable_ascii;
use crate::{Properties, State, frame};

// Positions in `Request`.
pub const ENQUEUE: u32 = 1;
pub const CLAIM: u32 = 2;
pub const RENEW: u32 = 3;
pub const REPORT: u32 = 4;
pub const WORK: u32 = 33;
// Positions in `Reply`.
const ENQUEUED: u32 = 2;
const CLAIMED: u32 = 3;
const STATUS: u32 = 4;

/// A request that is sent for the first time.
#[derive(Debug, PartialEq, Eq)]
pub enum Frequent<'a> {
    Enqueue(PlainJob<'a>),
    /// An encoded [`Claim`](crate::Claim), unchecked. A worker sends the same one again and again.
    Claim(&'a [u8]),
    Complete(Completion<'a>),
}

/// A valid [`JobSpec`](crate::JobSpec) with an id, and nothing past its first six fields.
#[derive(Debug, PartialEq, Eq)]
pub struct PlainJob<'a> {
    pub id: &'a str,
    pub queue: &'a str,
    pub payload: &'a [u8],
    pub priority: i32,
    pub group: &'a str,
    pub attempts: u32,
}

/// A valid [`Report`](crate::Report) with only a lease and a result.
#[derive(Debug, PartialEq, Eq)]
pub struct Completion<'a> {
    pub id: &'a str,
    pub token: u64,
    pub result: &'a [u8],
}

/// The id and request of a frame's body. `None` says nothing of the frame: read it the usual way.
#[inline]
pub fn read(body: &[u8]) -> Option<(u64, Frequent<'_>)> {
    let mut input = Reader(Decoder::new(body));
    let id = input.next().filter(|&id| id != frame::PUSH_ID)?;
    input.next::<Option<u64>>().filter(Option::is_none)?;
    let request = match input.next()? {
        ENQUEUE => Frequent::Enqueue(input.lone_job()?),
        CLAIM => Frequent::Claim(std::mem::take(&mut input.0.rest)),
        REPORT => Frequent::Complete(input.completion()?),
        _ => return None,
    };
    input.0.rest.is_empty().then_some((id, request))
}

struct Reader<'a>(Decoder<'a, 'static>);

impl<'a> Reader<'a> {
    #[inline(always)]
    fn next<T: Deserialize<'a>>(&mut self) -> Option<T> {
        T::deserialize(&mut self.0).ok()
    }

    #[inline(always)]
    fn field<T: Deserialize<'a> + Default>(&mut self, present: u64, bit: u32) -> Option<T> {
        if present & 1 << bit == 0 { Some(T::default()) } else { self.next() }
    }

    #[inline(always)]
    fn name(&mut self, present: u64, bit: u32) -> Option<&'a str> {
        let name: &[u8] = self.field(present, bit)?;
        // SAFETY: ASCII is UTF-8.
        (name.len() <= MAX_NAME_BYTES && is_printable_ascii(name))
            .then(|| unsafe { str::from_utf8_unchecked(name) })
    }

    #[inline(always)]
    fn payload(&mut self, present: u64, bit: u32) -> Option<&'a [u8]> {
        self.field::<&[u8]>(present, bit).filter(|bytes| bytes.len() <= MAX_PAYLOAD_BYTES)
    }

    #[inline]
    fn lone_job(&mut self) -> Option<PlainJob<'a>> {
        self.next::<u64>().filter(|&jobs| jobs == 1)?;
        let present = self.next::<u64>().filter(|present| present >> 6 == 0)?;
        Some(PlainJob {
            id: self.name(present, 0).filter(|id| !id.is_empty())?,
            queue: self.name(present, 1)?,
            payload: self.payload(present, 2)?,
            priority: self.field(present, 3)?,
            group: self.name(present, 4)?,
            attempts: self.field(present, 5).filter(|&attempts| attempts <= MAX_ATTEMPTS)?,
        })
    }

    #[inline]
    fn completion(&mut self) -> Option<Completion<'a>> {
        let present = self.next::<u64>().filter(|present| matches!(present, 0b001 | 0b101))?;
        let of_lease = self.next::<u64>().filter(|&present| present == 0b11)?;
        let (id, token) = (self.name(of_lease, 0)?, self.next()?);
        Some(Completion { id, token, result: self.payload(present, 2)? })
    }
}

/// The frame of a reply, apart from the reply.
pub struct Envelope<'a> {
    pub id: u64,
    pub position: u64,
    pub out: &'a mut Vec<u8>,
}

impl Envelope<'_> {
    /// The receipt for one job that was made, and is pending.
    #[inline]
    pub fn enqueued(self, id: &str, queue: &str) {
        self.write(ENQUEUED, (1_u64, 0b11_u64, id, queue));
    }

    #[inline]
    pub fn claimed<'j>(self, jobs: impl ExactSizeIterator<Item = Leased<'j>> + Clone) {
        self.write(CLAIMED, List(jobs));
    }

    #[inline]
    pub fn completed(self, id: &str, queue: &str) {
        self.write(STATUS, (0b111_u64, id, queue, State::Completed));
    }

    #[inline(always)]
    fn write(self, tag: u32, contents: impl Serialize) {
        frame::write(&(self.id, self.position, tag, contents), self.out);
    }
}

/// The fields of a [`Claimed`](crate::Claimed).
pub struct Leased<'a> {
    pub id: &'a str,
    pub token: u64,
    pub queue: &'a str,
    pub payload: &'a [u8],
    pub attempt: u32,
    pub ttl: Duration,
    pub properties: &'a Properties,
    pub attrs: &'a Properties,
}

impl Serialize for Leased<'_> {
    #[inline]
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        let [payload, properties, attrs] =
            [!self.payload.is_empty(), !self.properties.is_empty(), !self.attrs.is_empty()];
        let present =
            0b11011 | u64::from(payload) << 2 | u64::from(properties) << 5 | u64::from(attrs) << 6;
        let mut record = out.serialize_tuple(1 + present.count_ones() as usize)?;
        record.serialize_element(&present)?;
        record.serialize_element(&(0b11_u64, self.id, self.token))?;
        record.serialize_element(self.queue)?;
        if payload {
            record.serialize_element(&Raw(self.payload))?;
        }
        record.serialize_element(&self.attempt)?;
        record.serialize_element(&self.ttl)?;
        if properties {
            record.serialize_element(self.properties)?;
        }
        if attrs {
            record.serialize_element(self.attrs)?;
        }
        record.end()
    }
}

/// serde would write a bare slice byte by byte.
struct Raw<'a>(&'a [u8]);

impl Serialize for Raw<'_> {
    #[inline]
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        out.serialize_bytes(self.0)
    }
}

struct List<I>(I);

impl<I: ExactSizeIterator<Item: Serialize> + Clone> Serialize for List<I> {
    #[inline]
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        out.collect_seq(self.0.clone())
    }
}
