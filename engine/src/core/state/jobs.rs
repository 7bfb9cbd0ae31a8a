//! All stored jobs, and the memory that they take.

use headrace_wire::view::{Rules, StoredRules};

use super::bodies::Bodies;
use super::job::{Body, Job, NO_PROGRESS, Row, Slot};
use super::templates::{Placement, Template, TemplateIndex};
use super::{Corrupt, IdAndPayload, Progress, ensure};
use crate::core::collections::Table;

/// About what a job takes beside its body: its row, and its entries in the scheduler's indexes.
pub(crate) const JOB_BYTES: u64 = 92;
/// Rows looked at for each job removed, while the bodies need compacting.
const COMPACTED_PER_REMOVAL: usize = 32;

/// A clone is a consistent view.
#[derive(Clone, Default)]
pub(super) struct JobTables {
    pub(super) rows: Table<Row>,
    pub(super) bodies: Bodies,
    pub(super) templates: Table<Template>,
    pub(super) progress: Table<Progress>,
}

impl JobTables {
    #[inline(always)]
    pub(super) fn get(&self, slot: Slot) -> Option<Job<'_>> {
        Some(Job { row: self.rows.get(slot)?, tables: self })
    }
}

#[derive(Default)]
pub(crate) struct Jobs {
    pub(super) tables: JobTables,
    templates: TemplateIndex,
    scratch: Vec<u8>,
    compact_from: Slot,
    definition_bytes: u64,
    progress_bytes: u64,
}

impl Jobs {
    #[inline(always)]
    pub(crate) fn get(&self, slot: Slot) -> Option<Job<'_>> {
        self.tables.get(slot)
    }

    #[inline(always)]
    pub(crate) fn job(&self, slot: Slot) -> Job<'_> {
        Job { row: &self.tables.rows[slot], tables: &self.tables }
    }

    pub(crate) fn len(&self) -> usize {
        self.tables.rows.len()
    }

    /// One past the highest slot ever used.
    pub(crate) fn end(&self) -> Slot {
        self.tables.rows.end()
    }

    /// The slots in use, from one on.
    pub(crate) fn slots_from(&self, slot: Slot) -> impl Iterator<Item = Slot> {
        self.tables.rows.iter_from(slot).map(|(slot, _)| slot)
    }

    /// The slot that the next job should take.
    #[inline]
    pub(crate) fn vacant(&self) -> Slot {
        self.tables.rows.vacant()
    }

    pub(super) fn is_vacant(&self, slot: Slot) -> bool {
        self.tables.rows.is_vacant(slot)
    }

    /// Starts to bring a job's row into the cache.
    #[inline]
    pub(crate) fn prefetch(&self, slot: Slot) {
        self.tables.rows.prefetch(slot);
    }

    /// Whether a job has the template of this [key](super::write_template_key).
    pub(crate) fn has_template(&self, key: &[u8]) -> bool {
        self.templates.contains(&self.tables.templates, key)
    }

    pub(super) fn stored_bytes(&self) -> u64 {
        self.definition_bytes + self.progress_bytes
    }

    pub(super) fn memory_bytes(&self) -> u64 {
        self.len() as u64 * JOB_BYTES
            + self.tables.bodies.held_bytes()
            + self.templates.size_bytes
            + self.progress_bytes
    }

    #[inline]
    pub(super) fn put(
        &mut self,
        slot: Slot,
        row: Row,
        body: IdAndPayload<'_>,
        placement: Placement,
        rules: &Option<StoredRules<'_>>,
    ) -> Result<(), Corrupt> {
        let rules = match rules {
            None => Rules::default(),
            Some(StoredRules::Valid(rules)) => *rules,
            Some(StoredRules::Invalid(_)) => return Err(Corrupt::new("a job's rules are invalid")),
        };
        let fits = body.id.len() <= u8::MAX.into() && body.payload.len() <= Body::MAX_PAYLOAD_BYTES;
        ensure(fits, "a job's id or payload is too long")?;
        self.definition_bytes +=
            JOB_BYTES + (body.id.len() + body.payload.len() + rules.bytes.len()) as u64;
        self.store(slot, row, body, placement, rules);
        Ok(())
    }

    #[inline]
    fn store(
        &mut self,
        slot: Slot,
        mut row: Row,
        body: IdAndPayload<'_>,
        placement: Placement,
        rules: Rules<'_>,
    ) {
        let JobTables { rows, bodies, templates, .. } = &mut self.tables;
        (row.queue, row.rules) = (placement.0, rules.present);
        row.template = self.templates.acquire(templates, placement, rules);
        row.body = Body::write(body, rules, &templates[row.template], &mut self.scratch, bodies);
        rows.put(slot, row);
    }

    /// Takes out all of a job but its progress.
    #[inline]
    fn unstore(&mut self, slot: Slot) -> Row {
        let len = self.job(slot).body().len;
        let row = self.tables.rows.remove(slot).expect("the job was just seen");
        self.tables.bodies.remove(row.body, len);
        self.templates.release(&mut self.tables.templates, row.template);
        if self.tables.bodies.needs_compaction() {
            self.compact();
        }
        row
    }

    /// Gives the job a progress if it has none.
    #[inline]
    pub(super) fn edit<R>(
        &mut self,
        slot: Slot,
        edit: impl FnOnce(&mut Row, &mut Progress) -> R,
    ) -> R {
        let (row, table) = (&mut self.tables.rows[slot], &mut self.tables.progress);
        let progress = if row.progress == NO_PROGRESS {
            row.progress = table.vacant();
            table.put(row.progress, Progress::default())
        } else {
            let progress = &mut table[row.progress];
            self.progress_bytes -= progress.size_bytes();
            progress
        };
        let outcome = edit(row, progress);
        self.progress_bytes += progress.size_bytes();
        outcome
    }

    /// The queue is part of the template, on which the body's layout depends.
    pub(super) fn move_to(&mut self, slot: Slot, queue: u32) {
        let (job, mut encoded) = (self.job(slot), Vec::new());
        let (id, payload) = (job.id().to_owned(), job.payload().to_owned());
        let (placement, rules) =
            ((queue, job.is_routed(), job.attempts()), job.encode_rules(&mut encoded));
        // The encoding may be shorter than the producer's.
        let old_bytes = job.definition_bytes();
        let row = self.unstore(slot);
        self.store(slot, row, IdAndPayload { id: &id, payload: &payload }, placement, rules);
        self.definition_bytes =
            self.definition_bytes - old_bytes + self.job(slot).definition_bytes();
    }

    #[inline]
    pub(super) fn remove(&mut self, slot: Slot) {
        let job = self.job(slot);
        let (definition_bytes, progress_bytes) = (job.definition_bytes(), job.progress_bytes());
        self.definition_bytes -= definition_bytes;
        self.progress_bytes -= progress_bytes;
        let row = self.unstore(slot);
        self.tables.progress.remove(row.progress);
    }

    /// Removals make the garbage, so they pay for its collection. That way followers collect too.
    #[cold]
    fn compact(&mut self) {
        let slots: Vec<_> =
            self.slots_from(self.compact_from).take(COMPACTED_PER_REMOVAL).collect();
        self.compact_from = slots.get(COMPACTED_PER_REMOVAL - 1).map_or(0, |last| last + 1);
        for slot in slots {
            let row = &mut self.tables.rows[slot];
            row.body = self.tables.bodies.compact(row.body, |body| Body::read(body).len);
        }
    }
}
