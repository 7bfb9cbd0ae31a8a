//! For each session, which of its requests have taken effect.
//!
//! This is the evidence that answers a resend. A client counts its request ids up, so a mark is
//! usually one span of ids, however many jobs those made and whatever has become of the jobs.

use std::collections::VecDeque;
use std::ops::RangeInclusive;

use bytes::Bytes;
use headrace_wire::sparse_serde;

use super::{Corrupt, Counters, State, ensure};
use crate::core::collections::{SlotIndex, Table};

/// About what a mark, a span and a reply take beside their bytes.
const MARK_BYTES: u64 = 192;
const SPAN_BYTES: u64 = 16;
const REPLY_BYTES: u64 = 64;
/// Past this, a mark loses its oldest evidence.
const MAX_SPANS: usize = 4096;

#[derive(Clone, Debug, Default)]
pub(super) struct Mark {
    session: u64,
    /// First and last ids, in order, with a gap after each.
    spans: VecDeque<(u64, u64)>,
    /// By request id.
    replies: VecDeque<(u64, Bytes)>,
    /// Nothing is known of the ids up to this one.
    trimmed_up_to: u64,
    /// [`Counters::marked_from`] when the mark was made: the session may have had one before.
    marked_from: u64,
    /// The position at its last change.
    position: u64,
    replies_bytes: u64,
}

sparse_serde!(Mark { session, spans, replies, trimmed_up_to, marked_from, position });

impl Mark {
    fn size_bytes(&self) -> u64 {
        MARK_BYTES + self.spans.len() as u64 * SPAN_BYTES + self.replies_bytes
    }

    #[inline]
    fn add(&mut self, mut first: u64, mut last: u64) {
        match self.spans.back_mut() {
            Some((_, end)) if end.checked_add(1) == Some(first) => *end = last,
            _ => {
                let at = self.spans.partition_point(|&(_, end)| end.saturating_add(1) < first);
                while let Some(&(start, end)) = self.spans.get(at)
                    && start <= last.saturating_add(1)
                {
                    (first, last) = (first.min(start), last.max(end));
                    self.spans.remove(at);
                }
                self.spans.insert(at, (first, last));
            }
        }
        if self.spans.len() > MAX_SPANS {
            self.trim(self.spans[0].1);
        }
    }

    fn trim(&mut self, up_to: u64) {
        self.trimmed_up_to = self.trimmed_up_to.max(up_to);
        while self.spans.pop_front_if(|(_, last)| *last <= up_to).is_some() {}
        while let Some((_, reply)) = self.replies.pop_front_if(|(id, _)| *id <= up_to) {
            self.replies_bytes -= REPLY_BYTES + reply.len() as u64;
        }
    }
}

/// What became of the first copy of a resent request.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Evidence {
    /// It never arrived, or changed nothing.
    NoEffect,
    /// It took effect, and its reply follows from the request.
    Decided,
    /// It took effect, and this is what does not follow from it.
    Replied(Bytes),
    /// It is older than the marks, or its reply was too large to keep.
    Lacking,
}

#[derive(Default)]
pub(crate) struct Marks {
    pub(super) table: Table<Mark>,
    ids: SlotIndex,
    size_bytes: u64,
}

impl Marks {
    pub(crate) fn size_bytes(&self) -> u64 {
        self.size_bytes
    }

    pub(crate) fn len(&self) -> usize {
        self.table.len()
    }

    #[inline]
    fn find(&self, session: u64) -> Option<u32> {
        self.ids.find(&session.to_le_bytes(), |id| self.table[id].session == session)
    }

    /// The highest id that a session's mark holds.
    #[inline]
    pub(crate) fn last_id(&self, session: u64) -> Option<u64> {
        let mark = &self.table[self.find(session)?];
        let last_reply = mark.replies.back().map_or(0, |&(id, _)| id);
        Some(mark.spans.back().map_or(0, |&(_, last)| last).max(last_reply))
    }

    /// If a session's replies take more than `max_bytes`, the id up to which to trim its mark so
    /// that they take well under that. The newest stays.
    pub(crate) fn trim_for(&self, session: u64, max_bytes: usize) -> Option<u64> {
        let mark = Some(&self.table[self.find(session)?])
            .filter(|it| it.replies_bytes > max_bytes as u64)?;
        let mut kept_bytes = 0;
        let is_too_much = |(_, reply): &&(u64, Bytes)| {
            kept_bytes += REPLY_BYTES as usize + reply.len();
            kept_bytes > max_bytes / 4 * 3
        };
        Some(mark.replies.iter().rev().skip(1).find(is_too_much)?.0)
    }

    pub(crate) fn sessions(&self) -> impl Iterator<Item = u64> {
        self.table.iter().map(|(_, mark)| mark.session)
    }

    fn insert(&mut self, mark: Mark) -> u32 {
        self.size_bytes += mark.size_bytes();
        let (session, id) = (mark.session, self.table.insert(mark));
        self.ids.insert(&session.to_le_bytes(), id);
        id
    }

    #[inline]
    fn edit(&mut self, session: u64, now: Counters, edit: impl FnOnce(&mut Mark)) {
        let id = self.find(session).unwrap_or_else(|| {
            self.insert(Mark { session, marked_from: now.marked_from, ..Mark::default() })
        });
        let mark = &mut self.table[id];
        self.size_bytes -= mark.size_bytes();
        edit(mark);
        mark.position = now.position;
        self.size_bytes += mark.size_bytes();
    }

    pub(super) fn decide(&mut self, session: u64, ids: RangeInclusive<u64>, now: Counters) {
        self.edit(session, now, |mark| mark.add(*ids.start(), *ids.end()));
    }

    pub(super) fn keep_reply(&mut self, session: u64, request: u64, reply: Bytes, now: Counters) {
        self.edit(session, now, |mark| {
            mark.replies_bytes += REPLY_BYTES + reply.len() as u64;
            let at = mark.replies.partition_point(|&(id, _)| id < request);
            mark.replies.insert(at, (request, reply));
        });
    }

    pub(super) fn trim(&mut self, session: u64, up_to: u64, counters: &mut Counters) {
        let Some(id) = self.find(session) else { return };
        let mark = &mut self.table[id];
        self.size_bytes -= mark.size_bytes();
        mark.trim(up_to);
        if mark.spans.is_empty() && mark.replies.is_empty() {
            // Whoever sees the new position is known to send later than this mark's requests.
            counters.position += u64::from(counters.position == mark.position);
            counters.marked_from = counters.marked_from.max(mark.position + 1);
            self.ids.remove(&session.to_le_bytes(), id);
            self.table.remove(id);
        } else {
            mark.replies.shrink_to_fit();
            self.size_bytes += mark.size_bytes();
        }
    }

    pub(super) fn load(&mut self, mut mark: Mark, position: u64) -> Result<(), Corrupt> {
        let is_sound = self.find(mark.session).is_none()
            && mark.position <= position
            && mark.spans.iter().flat_map(|&(first, last)| [first, last]).is_sorted()
            && mark.replies.iter().is_sorted_by_key(|&(id, _)| id);
        ensure(is_sound, "a session's mark is malformed")?;
        mark.replies_bytes = mark.replies.iter().map(|it| REPLY_BYTES + it.1.len() as u64).sum();
        self.insert(mark);
        Ok(())
    }
}

impl State {
    /// For a request whose first copy was sent once its client had seen the position `sent_after`.
    pub(crate) fn evidence(&self, session: u64, request: u64, sent_after: u64) -> Evidence {
        let mark = self.marks.find(session).map(|id| &self.marks.table[id]);
        if let Some(mark) = mark {
            let span = mark.spans.get(mark.spans.partition_point(|&(_, last)| last < request));
            match mark.replies.binary_search_by_key(&request, |&(id, _)| id) {
                _ if request <= mark.trimmed_up_to => return Evidence::Lacking,
                Ok(at) if mark.replies[at].1.is_empty() => return Evidence::Lacking,
                Ok(at) => return Evidence::Replied(mark.replies[at].1.clone()),
                Err(_) if span.is_some_and(|span| span.0 <= request) => return Evidence::Decided,
                Err(_) => {}
            }
        }
        let marked_from = mark.map_or(self.counters.marked_from, |mark| mark.marked_from);
        if self.level() > 1 && sent_after >= marked_from {
            Evidence::NoEffect
        } else {
            Evidence::Lacking
        }
    }
}
