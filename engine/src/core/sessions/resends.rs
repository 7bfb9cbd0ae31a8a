//! Making each request take effect once, however often it is sent.
//!
//! A connection gathers the consecutive ids that it sees. At the end of a run in which one of them
//! took effect, it logs them as one span of its session's mark, in the same batch as their events.

use bytes::Bytes;
use headrace_wire::{Refusal, RefusalKind, Reply, codec};

use super::Client;
use crate::core::Txn;
use crate::core::command::Call;
use crate::core::state::{Event, Evidence};

/// What the replies that one session keeps may take, as a rule and while marks are short of memory.
const MAX_REPLIES_BYTES: usize = 4 << 20;
const SCANT_REPLIES_BYTES: usize = 64 << 10;

/// The ids from `first` to `last`, if there are any, which are in no logged span yet.
#[derive(Default)]
pub(super) struct SeenIds {
    span: Option<(u64, u64)>,
    has_effect: bool,
}

impl Client {
    #[inline]
    pub(in crate::core) fn see(&mut self, tx: &mut Txn<'_>, id: u64) {
        match &mut self.seen.span {
            Some((_, last)) if last.checked_add(1) == Some(id) => *last = id,
            _ => {
                self.log_decided(tx);
                self.seen.span = Some((id, id));
            }
        }
    }

    /// Starts a request that changes something, and says what became of any earlier copy.
    #[inline]
    pub(super) fn begin(
        &mut self,
        tx: &mut Txn<'_>,
        id: u64,
        resent_after: Option<u64>,
    ) -> Evidence {
        self.see(tx, id);
        resent_after.map_or(Evidence::NoEffect, |seen| {
            tx.state().evidence(self.principal.session, id, seen)
        })
    }

    /// A resend whose first copy had no effect is as good as a first copy.
    #[inline]
    pub(super) fn call(&self, resent_after: Option<u64>, evidence: &Evidence) -> Call<'_> {
        let resent_after = resent_after.filter(|_| *evidence != Evidence::NoEffect);
        Call { group: self.principal.group.as_deref(), owner: self.owner, resent_after }
    }

    /// Ends the request that was begun last. A refused one is left out of the span, so that its
    /// resend is decided afresh.
    #[inline]
    pub(super) fn end(&mut self, tx: &mut Txn<'_>, is_accepted: bool) {
        if is_accepted {
            self.seen.has_effect = true;
            return;
        }
        self.seen.span = self
            .seen
            .span
            .filter(|(first, last)| first < last)
            .map(|(first, last)| (first, last - 1));
        self.log_decided(tx);
        self.seen.span = None;
    }

    pub(in crate::core) fn log_decided(&mut self, tx: &mut Txn<'_>) {
        if std::mem::take(&mut self.seen.has_effect)
            && let Some((first, last)) = self.seen.span.take()
        {
            self.mark(tx, Event::Decided { session: self.principal.session, first, last });
        }
    }

    /// Logs what the resend of a request would not tell of its reply. Once marks are short of
    /// memory, a session that has kept much gives up its own oldest evidence, not that of others.
    pub(super) fn keep_reply(&self, tx: &mut Txn<'_>, request: u64, encoded: &[u8]) {
        let (session, marks) = (self.principal.session, &tx.state().marks);
        let is_short = marks.size_bytes() > tx.view().max_mark_bytes() / 2;
        let max_bytes = if is_short { SCANT_REPLIES_BYTES } else { MAX_REPLIES_BYTES };
        let reply =
            Bytes::copy_from_slice(if encoded.len() <= max_bytes / 4 { encoded } else { &[] });
        if let Some(up_to) = marks.trim_for(session, max_bytes) {
            self.mark(tx, Event::MarkTrimmed { session, up_to });
        }
        self.mark(tx, Event::Replied { session, request, reply });
    }

    fn mark(&self, tx: &mut Txn<'_>, event: Event<'_>) {
        if tx.env.level < 2 {
            return;
        }
        let marks = tx.state().marks.len();
        tx.commit(event);
        if tx.state().marks.len() > marks {
            tx.schedule_trim(self.principal.session);
        }
    }

    /// Carries out an operator's change, or repeats the reply to its first copy. Even a refusal is
    /// kept: were it decided afresh, it could undo a request that followed it.
    pub(in crate::core) fn once(
        &mut self,
        tx: &mut Txn<'_>,
        id: u64,
        resent_after: Option<u64>,
        change: impl FnOnce(&mut Txn<'_>, Call<'_>) -> Result<Reply, Refusal>,
    ) -> Reply {
        let evidence = self.begin(tx, id, resent_after);
        if let Some(reply) = first_reply(&evidence) {
            return reply;
        }
        // Level 1 never has evidence, and its clients count on a resend being carried out.
        if evidence != Evidence::NoEffect && tx.env.level > 1 {
            self.end(tx, false);
            let cause = "the request may have been carried out before the connection broke";
            return Reply::Refused(Refusal::new(RefusalKind::OutcomeUnknown, cause));
        }
        let reply = change(tx, self.call(resent_after, &evidence)).unwrap_or_else(Reply::Refused);
        let mut encoded = Vec::new();
        codec::encode(&reply, &mut encoded);
        self.keep_reply(tx, id, &encoded);
        self.end(tx, true);
        reply
    }
}

pub(super) fn first_reply(evidence: &Evidence) -> Option<Reply> {
    match evidence {
        Evidence::Replied(encoded) => codec::decode(encoded).ok(),
        _ => None,
    }
}
