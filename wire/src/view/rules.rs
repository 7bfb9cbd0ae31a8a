//! A job's rules: the fields of a [`JobSpec`] past its first six, still encoded.

use std::fmt;
use std::time::Duration;

use serde::de::{self, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::reader::{Pairs, Reader, Texts, as_text};
use crate::codec::{self, Encoded};
use crate::limits::{
    MAX_DEPENDENCIES, MAX_DURATION, MAX_LIMIT, MAX_LIMITS, MAX_NAME_BYTES, MAX_PROPERTIES,
    MAX_TEXT_BYTES, MAX_TIME_MS,
};
use crate::validate::is_printable_ascii;
use crate::{Collapse, JobSpec, sparse_serde};

/// A [`Rate`](crate::Rate), or without a span a [`Limit`](crate::Limit).
#[derive(Clone, Copy, Debug, Default)]
pub struct Quota<'a> {
    pub key: &'a str,
    pub max: u32,
    pub span: Duration,
}

sparse_serde!(Quota<'a> { key, max, span });

/// A field of [`JobSpec`], by its bit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rule {
    Properties = 6,
    Attrs,
    Unique,
    Kind,
    Delay,
    Deadline,
    After,
    AfterResolved,
    CancelWithDependency,
    Set,
    Lock,
    ShareLock,
    BlockedBy,
    Collapse,
    Windows,
    Affinity,
    SizeKey,
    UnwatchedGrace,
    UnmatchedGrace,
    Limits,
    Rates,
    Fifo,
    RunAt,
    Timeout,
    Backoff,
}

/// How a rule is encoded.
#[derive(Clone, Copy)]
enum Form {
    Pairs,
    Name,
    Names { most: usize },
    Duration,
    OptionalDuration,
    Flag,
    Collapse,
    Windows,
    Quotas { have_spans: bool },
    Time,
    Durations,
}

const FIRST: usize = Rule::Properties as usize;
const RULES: [(Rule, Form); 25] = [
    (Rule::Properties, Form::Pairs),
    (Rule::Attrs, Form::Pairs),
    (Rule::Unique, Form::Name),
    (Rule::Kind, Form::Name),
    (Rule::Delay, Form::Duration),
    (Rule::Deadline, Form::OptionalDuration),
    (Rule::After, Form::Names { most: MAX_DEPENDENCIES }),
    (Rule::AfterResolved, Form::Names { most: MAX_DEPENDENCIES }),
    (Rule::CancelWithDependency, Form::Flag),
    (Rule::Set, Form::Name),
    (Rule::Lock, Form::Name),
    (Rule::ShareLock, Form::Flag),
    (Rule::BlockedBy, Form::Names { most: MAX_PROPERTIES }),
    (Rule::Collapse, Form::Collapse),
    (Rule::Windows, Form::Windows),
    (Rule::Affinity, Form::Name),
    (Rule::SizeKey, Form::Name),
    (Rule::UnwatchedGrace, Form::OptionalDuration),
    (Rule::UnmatchedGrace, Form::OptionalDuration),
    (Rule::Limits, Form::Quotas { have_spans: false }),
    (Rule::Rates, Form::Quotas { have_spans: true }),
    (Rule::Fifo, Form::Name),
    (Rule::RunAt, Form::Time),
    (Rule::Timeout, Form::Duration),
    (Rule::Backoff, Form::Durations),
];

/// Rules by their bits in the bitmap of a [`JobSpec`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct RuleSet(u32);

impl RuleSet {
    const ALL: u32 = ((1 << RULES.len()) - 1) << FIRST;

    pub const fn of(rules: &[Rule]) -> Self {
        match rules {
            [] => Self(0),
            [first, rest @ ..] => Self(1 << *first as u32 | Self::of(rest).0),
        }
    }

    /// `None` if a bit is no rule's.
    pub(super) fn from_bits(bits: u64) -> Option<Self> {
        (bits & !u64::from(Self::ALL) == 0).then_some(Self(bits as u32))
    }

    #[inline]
    pub fn bits(self) -> u32 {
        self.0
    }

    #[inline]
    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    #[inline]
    pub fn has(self, rule: Rule) -> bool {
        self.0 >> rule as u32 & 1 != 0
    }

    #[inline]
    #[must_use]
    pub fn among(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }

    #[inline]
    #[must_use]
    pub fn except(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }

    #[inline(always)]
    fn pop(&mut self) -> Option<(Rule, Form)> {
        let first = *RULES.get((self.0.trailing_zeros() as usize).wrapping_sub(FIRST))?;
        self.0 &= self.0 - 1;
        Some(first)
    }

    #[inline]
    pub fn iter(mut self) -> impl Iterator<Item = Rule> {
        std::iter::from_fn(move || Some(self.pop()?.0))
    }
}

/// Some rules, and bytes that begin with their encodings in order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Rules<'a> {
    pub present: RuleSet,
    pub bytes: &'a [u8],
}

impl<'a> Rules<'a> {
    /// Each rule with its encoding.
    #[inline]
    pub fn iter(self) -> impl Iterator<Item = (Rule, &'a [u8])> {
        let (mut left, mut input) = (self.present, Reader(self.bytes));
        std::iter::from_fn(move || {
            let (rule, form) = left.pop()?;
            Some((rule, input.span(|input| skip(input, form))?))
        })
    }

    /// The encoding of a rule, or nothing if it is absent.
    #[inline]
    pub fn get(self, rule: Rule) -> &'a [u8] {
        if !self.present.has(rule) {
            return &[];
        }
        self.find(rule)
    }

    fn find(self, rule: Rule) -> &'a [u8] {
        self.iter().find(|found| found.0 == rule).map_or(&[], |found| found.1)
    }

    #[inline]
    pub fn text(self, rule: Rule) -> &'a str {
        Reader(self.get(rule)).text().unwrap_or("")
    }

    #[inline]
    pub fn texts(self, rule: Rule) -> Texts<'a> {
        Texts::of_list(self.get(rule), 1)
    }

    #[inline]
    pub fn pairs(self, rule: Rule) -> Pairs<'a> {
        Pairs(self.get(rule))
    }

    /// Its limits, or its rates.
    #[inline]
    pub fn quotas(self, rule: Rule) -> impl Iterator<Item = Quota<'a>> + Clone + use<'a> {
        let mut input = Reader(self.get(rule));
        (0..input.length().unwrap_or(0)).map_while(move |_| input.value())
    }

    /// The keys that a job can wait for.
    pub fn wait_keys(self) -> impl Iterator<Item = &'a str> + use<'a> {
        let quotas = self.quotas(Rule::Limits).chain(self.quotas(Rule::Rates));
        let single = [Rule::Lock, Rule::Fifo].map(|rule| self.text(rule)).into_iter();
        let listed = self.texts(Rule::BlockedBy).chain(quotas.map(|quota| quota.key));
        single.filter(|key| !key.is_empty()).chain(listed)
    }

    /// The value of a rule, whose type in [`JobSpec`] is `T`.
    #[inline]
    pub fn value<T: Deserialize<'a> + Default>(self, rule: Rule) -> T {
        match self.get(rule) {
            [] => T::default(),
            encoded => Reader(encoded).value().unwrap_or_default(),
        }
    }

    /// A job with these rules and nothing else.
    pub fn to_spec(self) -> JobSpec {
        let mut encoded = Vec::new();
        codec::encode(&self, &mut encoded);
        codec::decode_next(&mut &*encoded).unwrap_or_default()
    }

    /// Takes rules that are valid and in the form in which the encoder writes them: none is its
    /// default, and pairs are in order. Their lists' entries are counted off `entries_left`.
    #[inline]
    pub(super) fn read(
        present: RuleSet,
        input: &mut Reader<'a>,
        entries_left: &mut usize,
    ) -> Option<Self> {
        if present.is_empty() {
            return Some(Self::default());
        }
        let mut left = present;
        let bytes = input.span(|input| {
            std::iter::from_fn(|| left.pop())
                .try_for_each(|(_, form)| check(input, form, entries_left))
        })?;
        let rules = Self { present, bytes };
        let has = |rule| present.has(rule);
        let count = |rule| Reader(rules.get(rule)).length().unwrap_or(0);
        let agree = (has(Rule::Lock) || !has(Rule::Collapse))
            && (!has(Rule::ShareLock) || (has(Rule::Lock) && has(Rule::Set) && !has(Rule::Fifo)))
            && count(Rule::After) + count(Rule::AfterResolved) <= MAX_DEPENDENCIES;
        agree.then_some(rules)
    }
}

#[inline(always)]
fn skip(input: &mut Reader<'_>, form: Form) -> Option<()> {
    let mut skip_texts =
        |each| (0..input.length()? * each).try_for_each(|_| input.bytes().map(drop));
    match form {
        Form::Pairs => skip_texts(2),
        Form::Names { .. } => skip_texts(1),
        Form::Name => input.bytes().map(drop),
        Form::Quotas { .. } => {
            (0..input.length()?).try_for_each(|_| input.value::<Quota<'_>>().map(drop))
        }
        _ => check_rare(input, form, &mut { usize::MAX }),
    }
}

/// Whether it passes [`check_name`](crate::check_name).
#[inline(always)]
pub(super) fn is_name(name: &[u8]) -> bool {
    let has_no_control = || as_text(name).is_some_and(|name| !name.chars().any(char::is_control));
    (1..=MAX_NAME_BYTES).contains(&name.len()) && (is_printable_ascii(name) || has_no_control())
}

#[inline(always)]
fn entries(input: &mut Reader<'_>, most: usize, entries_left: &mut usize) -> Option<usize> {
    let count = input.length().filter(|count| (1..=most).contains(count))?;
    *entries_left = entries_left.checked_sub(count)?;
    Some(count)
}

#[inline]
fn check(input: &mut Reader<'_>, form: Form, entries_left: &mut usize) -> Option<()> {
    match form {
        Form::Name => is_name(input.bytes()?).then_some(()),
        Form::Names { most } => (0..entries(input, most, entries_left)?)
            .try_for_each(|_| is_name(input.bytes()?).then_some(())),
        Form::Pairs => {
            let mut last = None;
            (0..entries(input, MAX_PROPERTIES, entries_left)?).try_for_each(|_| {
                let pair @ (key, value) = (input.bytes()?, input.text()?);
                let follows = last.replace(pair).is_none_or(|last| last < pair);
                (follows && is_name(key) && value.len() <= MAX_TEXT_BYTES).then_some(())
            })
        }
        _ => check_rare(input, form, entries_left),
    }
}

fn check_rare(input: &mut Reader<'_>, form: Form, entries_left: &mut usize) -> Option<()> {
    let holds = match form {
        Form::Duration => (Duration::from_nanos(1)..=MAX_DURATION).contains(&input.value()?),
        Form::OptionalDuration => input.value::<Option<Duration>>()?? <= MAX_DURATION,
        Form::Flag => input.value()?,
        Form::Time => (1..=MAX_TIME_MS).contains(&input.value()?),
        Form::Durations => (0..entries(input, MAX_PROPERTIES, entries_left)?)
            .all(|_| input.value().is_some_and(|wait: Duration| wait <= MAX_DURATION)),
        Form::Quotas { have_spans } => (0..entries(input, MAX_LIMITS, entries_left)?).all(|_| {
            // Its bitmap must name just the fields that it needs.
            input.0.first() == Some(if have_spans { &0b111 } else { &0b11 })
                && input.value().is_some_and(|Quota { key, max, span }| {
                    is_name(key.as_bytes())
                        && (1..=MAX_LIMIT).contains(&max)
                        && span.is_zero() != have_spans
                        && span <= MAX_DURATION
                })
        }),
        Form::Collapse => input.value::<Collapse>()? != Collapse::Never,
        _ => {
            let patterns = Form::Names { most: MAX_PROPERTIES };
            let present = input.length().filter(|present| (1..1 << 3).contains(present))?;
            let fields = [patterns, patterns, Form::Name].into_iter().enumerate();
            let mut given = fields.filter(|(bit, _)| present >> bit & 1 != 0);
            given.all(|(_, form)| check(input, form, entries_left).is_some())
        }
    };
    holds.then_some(())
}

/// As a [`JobSpec`] with nothing else set.
impl Serialize for Rules<'_> {
    #[inline]
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        (self.present.0, Encoded(self.bytes)).serialize(out)
    }
}

/// Rules in the log or a snapshot, where they stand as a [`JobSpec`] with nothing else set.
#[derive(Debug, PartialEq, Serialize)]
#[serde(untagged)]
pub enum StoredRules<'a> {
    Valid(Rules<'a>),
    /// No engine stores these.
    Invalid(Box<JobSpec>),
}

/// The name by which the decoder knows to hand [`StoredRules`] over in place.
pub(crate) const STORED_RULES: &str = "$StoredRules";

/// The length of the valid [`StoredRules`] that `encoded` begins with.
pub(crate) fn stored_rules_len(encoded: &[u8]) -> Option<usize> {
    let skip = |input: &mut Reader<'_>| {
        let present = RuleSet::from_bits(input.value()?)?;
        Rules::read(present, input, &mut { usize::MAX }).map(drop)
    };
    Reader(encoded).span(skip).map(<[u8]>::len)
}

impl<'de: 'a, 'a> Deserialize<'de> for StoredRules<'a> {
    #[inline]
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        input.deserialize_newtype_struct(STORED_RULES, StoredRulesVisitor)
    }
}

struct StoredRulesVisitor;

impl<'de> Visitor<'de> for StoredRulesVisitor {
    type Value = StoredRules<'de>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a job's rules")
    }

    fn visit_borrowed_bytes<E: de::Error>(self, mut bytes: &'de [u8]) -> Result<Self::Value, E> {
        let present = RuleSet(codec::decode_next::<u64>(&mut bytes).map_err(E::custom)? as u32);
        Ok(StoredRules::Valid(Rules { present, bytes }))
    }

    fn visit_newtype_struct<D: Deserializer<'de>>(self, input: D) -> Result<Self::Value, D::Error> {
        Box::deserialize(input).map(StoredRules::Invalid)
    }
}
