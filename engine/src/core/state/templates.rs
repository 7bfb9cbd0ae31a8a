//! What many jobs have in common, stored once.
//!
//! A template is a queue, a number of attempts, the rules that tend to repeat, and the keys of the
//! attributes. The rules that tend to differ from job to job lie in the job's own body.

use std::sync::Arc;

use headrace_wire::codec;
use headrace_wire::view::{Pairs, Rule, RuleSet, Rules};

use crate::core::collections::{SlotIndex, Table};

/// A job's own keys. They come first in its body, where they are quick to reach.
pub(super) const OWN_KEYS: RuleSet = RuleSet::of(&[
    Rule::Unique,
    Rule::Lock,
    Rule::Affinity,
    Rule::SizeKey,
    Rule::Limits,
    Rule::Rates,
    Rule::Fifo,
]);
/// What a job waits for, which can be long and is seldom read.
pub(super) const OWN_WAITS: RuleSet =
    RuleSet::of(&[Rule::Delay, Rule::Deadline, Rule::After, Rule::AfterResolved, Rule::RunAt]);
const ATTRS: RuleSet = RuleSet::of(&[Rule::Attrs]);

/// About what a template takes beside its bytes.
pub(crate) const TEMPLATE_BYTES: u64 = 112;
const HEAD_BYTES: usize = 11;

/// A queue's number, whether routing chose that queue, and the number of attempts.
pub(crate) type Placement = (u32, bool, u16);

pub(super) fn shared_among(present: RuleSet) -> RuleSet {
    present.except(OWN_KEYS).except(OWN_WAITS).except(ATTRS)
}

/// Appends bytes that are the same for all jobs of one template, and for no others.
#[inline]
pub(crate) fn write_template_key(placement: Placement, rules: Rules<'_>, out: &mut Vec<u8>) {
    out.extend_from_slice(&head(placement, rules.present));
    let (shared, mut attrs) = (shared_among(rules.present), Pairs::default());
    for (rule, encoded) in rules.iter() {
        if shared.has(rule) {
            out.extend_from_slice(encoded);
        } else if rule == Rule::Attrs {
            attrs = Pairs(encoded);
        }
    }
    attrs.iter().for_each(|(key, _)| codec::encode(key, out));
}

#[inline]
fn head((queue, routed, attempts): Placement, present: RuleSet) -> [u8; HEAD_BYTES] {
    let mut head = [routed.into(); HEAD_BYTES];
    head[..4].copy_from_slice(&queue.to_le_bytes());
    head[4..8].copy_from_slice(&present.bits().to_le_bytes());
    head[8..10].copy_from_slice(&attempts.to_le_bytes());
    head
}

#[derive(Clone, Debug)]
pub(super) struct Template {
    queue: u32,
    /// The producer named no queue, so a migration may move the job.
    pub(super) routed: bool,
    /// As the producer gave it: zero is the default.
    pub(super) attempts: u16,
    /// All the rules that its jobs have, wherever they are stored.
    present: RuleSet,
    /// Its key, and then the attributes of its first job.
    bytes: Arc<[u8]>,
    key_bytes: u32,
    pub(super) jobs: u32,
}

impl Template {
    #[inline]
    fn key(&self) -> &[u8] {
        &self.bytes[..self.key_bytes as usize]
    }

    #[inline]
    pub(super) fn shared(&self) -> Rules<'_> {
        Rules { present: shared_among(self.present), bytes: &self.bytes[HEAD_BYTES..] }
    }

    /// A job stores only the values that differ from these.
    #[inline]
    pub(super) fn common_attrs(&self) -> Pairs<'_> {
        Pairs(&self.bytes[self.key_bytes as usize..])
    }
}

#[derive(Default)]
pub(super) struct TemplateIndex {
    ids: SlotIndex,
    /// The last one asked for. Neighbouring jobs mostly have the same.
    last: u32,
    key: Vec<u8>,
    pub(super) size_bytes: u64,
}

impl TemplateIndex {
    /// The template for a job, which now counts as one of its users.
    #[inline]
    pub(super) fn acquire(
        &mut self,
        table: &mut Table<Template>,
        placement: Placement,
        rules: Rules<'_>,
    ) -> u32 {
        // Without rules there is no more to compare.
        let is_last = |last: &Template| {
            last.present.is_empty() && (last.queue, last.routed, last.attempts) == placement
        };
        if !(rules.present.is_empty() && table.get(self.last).is_some_and(is_last)) {
            self.key.clear();
            write_template_key(placement, rules, &mut self.key);
            let has_key = |id| table.get(id).is_some_and(|template| template.key() == self.key);
            if !has_key(self.last) {
                let known = self.ids.find(&self.key, has_key);
                self.last = known.unwrap_or_else(|| self.add(table, placement, rules));
            }
        }
        table[self.last].jobs += 1;
        self.last
    }

    pub(super) fn contains(&self, table: &Table<Template>, key: &[u8]) -> bool {
        self.ids.find(key, |id| table[id].key() == key).is_some()
    }

    #[cold]
    fn add(&mut self, table: &mut Table<Template>, placement: Placement, rules: Rules<'_>) -> u32 {
        let ((queue, routed, attempts), key_bytes) = (placement, self.key.len() as u32);
        self.key.extend_from_slice(rules.get(Rule::Attrs));
        let (present, bytes) = (rules.present, self.key.as_slice().into());
        let id =
            table.insert(Template { queue, routed, attempts, present, bytes, key_bytes, jobs: 0 });
        self.ids.insert(table[id].key(), id);
        self.size_bytes += TEMPLATE_BYTES + self.key.len() as u64;
        id
    }

    #[inline]
    pub(super) fn release(&mut self, table: &mut Table<Template>, id: u32) {
        let template = &mut table[id];
        template.jobs -= 1;
        if template.jobs == 0 {
            self.ids.remove(template.key(), id);
            self.size_bytes -= TEMPLATE_BYTES + template.bytes.len() as u64;
            table.remove(id);
        }
    }
}
