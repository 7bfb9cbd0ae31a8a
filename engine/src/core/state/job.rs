//! One stored job: a small row, a template that it shares, and a packed body.
//!
//! ```text
//! body = lengths [rules_bytes own_bytes] id payload [own keys, attribute values, own waits]
//! ```
//!
//! The parts in brackets are there only if the job has rules. `lengths` has the payload's length in
//! its low 23 bits, then a bit for "has rules", then the id's length. An attribute's value is a zero
//! byte if it is the template's, and else a one and the text.

use std::ops::Deref;
use std::sync::LazyLock;
use std::time::Duration;

use headrace_wire::limits::DEFAULT_ATTEMPTS;
use headrace_wire::view::{Pairs, Quota, Rule, RuleSet, Rules};
use headrace_wire::{Collapse, JobSpec, State, codec};
use serde::ser::SerializeSeq as _;
use serde::{Serialize, Serializer};

use super::bodies::{Bodies, Place};
use super::jobs::{JOB_BYTES, JobTables};
use super::templates::{OWN_KEYS, OWN_WAITS, Template};
use super::{IdAndPayload, Progress, Run};
use crate::core::collections::prefetch;

/// A job's place in the state. It is reused once the job is forgotten.
pub(crate) type Slot = u32;

pub(super) const NO_PROGRESS: u32 = u32::MAX;
const HAS_RULES: u32 = 1 << 23;
static BLANK_PROGRESS: LazyLock<Progress> = LazyLock::new(Progress::default);

#[derive(Clone, Copy, Debug)]
pub(crate) struct Row {
    /// The position at which the job arrived, or was last rerun.
    pub(crate) seq: u64,
    pub(crate) created_ms: u64,
    /// Locks and windows are not counted here: a `Pending` job that they hold back is *shown* as
    /// waiting.
    pub(crate) state: State,
    pub(crate) group: u32,
    pub(crate) priority: i32,
    /// These two repeat the template's, which saves a look-up at nearly every step.
    pub(super) queue: u32,
    pub(super) rules: RuleSet,
    pub(super) template: u32,
    pub(super) body: Place,
    pub(super) progress: u32,
}

const _: () = assert!(size_of::<Option<Row>>() == 48, "every job pays for each byte of it");

impl Row {
    #[inline]
    pub(super) fn new(seq: u64, created_ms: u64, state: State, group: u32, priority: i32) -> Self {
        let (template, body, progress) = (0, Place::default(), NO_PROGRESS);
        let (queue, rules) = Default::default();
        Self { seq, created_ms, state, group, priority, queue, rules, template, body, progress }
    }
}

/// The parts of a body.
pub(super) struct Body<'a> {
    id: &'a [u8],
    payload: &'a [u8],
    own: &'a [u8],
    /// What all of the job's rules take when they are encoded.
    rules_bytes: usize,
    pub(super) len: usize,
}

impl<'a> Body<'a> {
    pub(super) const MAX_PAYLOAD_BYTES: usize = HAS_RULES as usize - 1;

    /// Reads the body that `bytes` begin with.
    #[inline(always)]
    pub(super) fn read(bytes: &'a [u8]) -> Self {
        let word = |at: usize| u32::from_le_bytes(*bytes[at..].first_chunk().expect("it is whole"));
        let lengths = word(0);
        let (start, rules_bytes, own_bytes) = match lengths & HAS_RULES {
            0 => (4, 0, 0),
            _ => (12, word(4) as usize, word(8) as usize),
        };
        let (id, rest) = bytes[start..].split_at((lengths >> 24) as usize);
        let (payload, rest) = rest.split_at((lengths % HAS_RULES) as usize);
        let len = start + id.len() + payload.len() + own_bytes;
        Self { id, payload, own: &rest[..own_bytes], rules_bytes, len }
    }

    /// Stores a body. `own` is scratch space.
    #[inline]
    pub(super) fn write(
        IdAndPayload { id, payload }: IdAndPayload<'_>,
        rules: Rules<'_>,
        template: &Template,
        own: &mut Vec<u8>,
        bodies: &mut Bodies,
    ) -> Place {
        let lengths = (id.len() as u32) << 24 | payload.len() as u32;
        if rules.present.is_empty() {
            return bodies.add([&lengths.to_le_bytes(), id.as_bytes(), payload]);
        }
        own.clear();
        let copy = |which: RuleSet, own: &mut Vec<u8>| {
            let wanted = rules.present.among(which);
            wanted.iter().for_each(|rule| own.extend_from_slice(rules.get(rule)));
        };
        copy(OWN_KEYS, own);
        let common = template.common_attrs().iter();
        for ((_, value), (_, common)) in rules.pairs(Rule::Attrs).iter().zip(common) {
            codec::encode(&(value != common).then_some(value), own);
        }
        copy(OWN_WAITS, own);
        let head = [lengths | HAS_RULES, rules.bytes.len() as u32, own.len() as u32];
        bodies.add([head.map(u32::to_le_bytes).as_flattened(), id.as_bytes(), payload, own])
    }
}

/// A stored job, to read.
#[derive(Clone, Copy)]
pub(crate) struct Job<'a> {
    pub(super) row: &'a Row,
    pub(super) tables: &'a JobTables,
}

impl Deref for Job<'_> {
    type Target = Row;

    #[inline(always)]
    fn deref(&self) -> &Row {
        self.row
    }
}

/// Its definition.
impl<'a> Job<'a> {
    #[inline(always)]
    fn template(self) -> &'a Template {
        &self.tables.templates[self.row.template]
    }

    #[inline(always)]
    pub(super) fn body(self) -> Body<'a> {
        Body::read(self.tables.bodies.at(self.row.body))
    }

    #[inline]
    pub(super) fn is_alone_in_template(self) -> bool {
        self.template().jobs == 1
    }

    #[inline(always)]
    pub(crate) fn id(self) -> &'a str {
        // SAFETY: `Body::write` stores only a whole `&str` there, whose length fits its byte.
        unsafe { str::from_utf8_unchecked(self.body().id) }
    }

    #[inline]
    pub(crate) fn payload(self) -> &'a [u8] {
        self.body().payload
    }

    #[inline]
    pub(crate) fn queue(self) -> u32 {
        self.row.queue
    }

    /// Whether the producer named no queue.
    pub(crate) fn is_routed(self) -> bool {
        self.template().routed
    }

    /// As the producer gave it: zero is the default.
    pub(crate) fn attempts(self) -> u16 {
        self.template().attempts
    }

    /// The rules that it has.
    #[inline]
    pub(crate) fn rules(self) -> RuleSet {
        self.row.rules
    }

    #[inline]
    pub(crate) fn has(self, rule: Rule) -> bool {
        self.rules().has(rule)
    }

    /// The part of its rules that holds `rule`, which must not be the attributes.
    #[inline(always)]
    fn part(self, rule: Rule) -> Rules<'a> {
        if !self.has(rule) {
            Rules::default()
        } else if OWN_KEYS.has(rule) {
            self.own_keys()
        } else if OWN_WAITS.has(rule) {
            let mut attrs = self.attrs();
            attrs.by_ref().for_each(drop);
            Rules { present: self.rules().among(OWN_WAITS), bytes: attrs.values }
        } else {
            self.template().shared()
        }
    }

    #[inline]
    fn own_keys(self) -> Rules<'a> {
        Rules { present: self.rules().among(OWN_KEYS), bytes: self.body().own }
    }

    /// Empty if it does not have the rule.
    #[inline(always)]
    pub(crate) fn text(self, rule: Rule) -> &'a str {
        self.part(rule).text(rule)
    }

    pub(crate) fn texts(self, rule: Rule) -> impl Iterator<Item = &'a str> + use<'a> {
        self.part(rule).texts(rule)
    }

    /// Its limits, or its rates.
    #[inline]
    pub(crate) fn quotas(self, rule: Rule) -> impl Iterator<Item = Quota<'a>> + Clone + use<'a> {
        self.part(rule).quotas(rule)
    }

    /// Each of their keys once, with the most jobs and the longest span that it has.
    pub(crate) fn distinct_quotas(
        self,
        rule: Rule,
    ) -> impl Iterator<Item = (&'a str, u32, Duration)> + use<'a> {
        let mut distinct = smallvec::SmallVec::<[(&str, u32, Duration); 2]>::new();
        for Quota { key, max, span } in self.quotas(rule) {
            match distinct.iter_mut().find(|known| known.0 == key) {
                Some(known) => *known = (key, known.1.max(max), known.2.max(span)),
                None => distinct.push((key, max, span)),
            }
        }
        distinct.into_iter()
    }

    /// The keys that it can wait for.
    pub(crate) fn wait_keys(self) -> impl Iterator<Item = &'a str> + use<'a> {
        self.own_keys().wait_keys().chain(self.texts(Rule::BlockedBy))
    }

    /// The value of a rule, whose type in [`JobSpec`] is `T`.
    #[inline(always)]
    pub(crate) fn value<T: serde::Deserialize<'a> + Default>(self, rule: Rule) -> T {
        self.part(rule).value(rule)
    }

    #[inline]
    pub(crate) fn set(self) -> Option<&'a str> {
        self.has(Rule::Set).then(|| self.text(Rule::Set))
    }

    pub(crate) fn collapse(self) -> Collapse {
        self.value(Rule::Collapse)
    }

    #[inline]
    pub(crate) fn properties(self) -> Pairs<'a> {
        self.part(Rule::Properties).pairs(Rule::Properties)
    }

    #[inline]
    pub(crate) fn attrs(self) -> Attrs<'a> {
        let keys = self.own_keys();
        let keys_bytes: usize = keys.iter().map(|(_, encoded)| encoded.len()).sum();
        Attrs { common: self.template().common_attrs().iter(), values: &keys.bytes[keys_bytes..] }
    }

    /// All of its rules, encoded into `scratch`.
    pub(crate) fn encode_rules(self, scratch: &mut Vec<u8>) -> Rules<'_> {
        scratch.clear();
        for rule in self.rules().iter() {
            match rule {
                Rule::Attrs => codec::encode(&self.attrs(), scratch),
                _ => scratch.extend_from_slice(self.part(rule).get(rule)),
            }
        }
        Rules { present: self.rules(), bytes: scratch }
    }

    /// A definition with its rules and nothing else.
    pub(crate) fn decode_rules(self) -> JobSpec {
        self.encode_rules(&mut Vec::new()).to_spec()
    }

    /// An estimate of what it takes in a snapshot or a reply, before it runs.
    #[inline]
    pub(crate) fn definition_bytes(self) -> u64 {
        let Body { id, payload, rules_bytes, .. } = self.body();
        JOB_BYTES + (id.len() + payload.len() + rules_bytes) as u64
    }

    /// Starts to bring its body and its progress into the cache.
    #[inline]
    pub(crate) fn prefetch(self) {
        prefetch(self.tables.bodies.at(self.row.body));
        self.tables.progress.prefetch(self.row.progress);
    }

    /// The same, but leaves out the payload.
    #[inline]
    pub(crate) fn prefetch_head(self) {
        prefetch(&self.tables.bodies.at(self.row.body)[0]);
        self.tables.progress.prefetch(self.row.progress);
    }
}

/// What has happened to it.
impl<'a> Job<'a> {
    #[inline]
    pub(super) fn progress_if_any(self) -> Option<&'a Progress> {
        self.tables.progress.get(Some(self.row.progress).filter(|&id| id != NO_PROGRESS)?)
    }

    #[inline]
    pub(crate) fn progress(self) -> &'a Progress {
        self.progress_if_any().unwrap_or_else(|| &BLANK_PROGRESS)
    }

    #[inline]
    pub(crate) fn progress_bytes(self) -> u64 {
        self.progress_if_any().map_or(0, Progress::size_bytes)
    }

    #[inline]
    pub(crate) fn live_run(self) -> Option<&'a Run> {
        (self.state == State::Running).then(|| self.progress().runs.last())?
    }

    #[inline]
    pub(crate) fn pending_since_ms(self) -> u64 {
        self.progress_if_any()
            .map_or(self.created_ms, |progress| progress.ready_ms.max(self.created_ms))
    }

    pub(crate) fn attempt_limit(self) -> u32 {
        if self.attempts() == 0 { DEFAULT_ATTEMPTS } else { self.attempts().into() }
    }

    /// The number of the running attempt, or of the last one spent.
    #[inline]
    pub(crate) fn attempt(self) -> u32 {
        self.progress().spent_attempts.saturating_add((self.state == State::Running).into())
    }

    pub(crate) fn is_triggered(self) -> bool {
        self.progress().unmet_dependencies == 0
    }

    pub(crate) fn holds_lock(self) -> bool {
        match self.has(Rule::ShareLock) {
            true => self.progress().started && !self.state.is_final(),
            false => self.has(Rule::Lock) && self.state == State::Running,
        }
    }
}

/// A job's attributes, in order.
#[derive(Clone)]
pub(crate) struct Attrs<'a> {
    common: headrace_wire::view::PairIter<'a>,
    values: &'a [u8],
}

impl<'a> Iterator for Attrs<'a> {
    type Item = (&'a str, &'a str);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        let (key, common) = self.common.next()?;
        let own: Option<&str> = codec::decode_next(&mut self.values).ok()?;
        Some((key, own.unwrap_or(common)))
    }
}

/// As [`Properties`](headrace_wire::Properties).
impl Serialize for Attrs<'_> {
    #[inline]
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        let mut pairs = out.serialize_seq(Some(self.common.len()))?;
        self.clone().try_for_each(|pair| pairs.serialize_element(&pair))?;
        pairs.end()
    }
}
