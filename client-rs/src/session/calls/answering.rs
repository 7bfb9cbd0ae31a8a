//! Hands each reply to its call, or to the calls that shared a frame.

use std::task::Waker;

use headrace_wire::Reply;

use super::Calls;
use crate::session::buffers::MAX_SPARE_BYTES;
use crate::session::call::{CallOutcome, NEVER, Owner, Stage};
use crate::session::message::{self, Kind};
use crate::session::statuses::{self, Statuses};
use crate::{Error, Result};

/// A reply as it arrives. A large one is decoded before the table is locked.
pub(in crate::session) enum IncomingReply<'a> {
    Encoded(&'a [u8]),
    Decoded(Box<Result<Reply>>),
}

impl<'a> IncomingReply<'a> {
    #[inline]
    pub(in crate::session) fn new(encoded: &'a [u8]) -> Self {
        match encoded.len() <= MAX_SPARE_BYTES || statuses::is_list(encoded) {
            true => Self::Encoded(encoded),
            false => Self::Decoded(Box::new(message::read_reply(encoded))),
        }
    }

    fn decode(self) -> Result<Reply> {
        match self {
            Self::Encoded(encoded) => message::read_reply(encoded),
            Self::Decoded(outcome) => *outcome,
        }
    }
}

impl Calls {
    /// Takes a reply, and adds the wakers of the callers that wait for it to `wakers`.
    #[inline]
    pub(in crate::session) fn answer(
        &mut self,
        id: u64,
        reply: IncomingReply<'_>,
        wakers: &mut Vec<Waker>,
    ) {
        let Some(&mut key) = self.sent.get_mut(id) else { return };
        let Some(call) = self.by_key.get_mut(key).filter(|call| call.stage == Stage::Sent) else {
            return;
        };
        if call.work_ids > 0 {
            let end = id + u64::from(call.work_ids);
            return self.answer_work(id, end, reply, wakers);
        }
        if call.parts > 1 {
            self.sent.discard(id);
            if let Some(statuses) = call.gather(id, reply.decode()) {
                self.finish(key, wakers, |_| CallOutcome::decoded(statuses));
            }
            return;
        }
        match reply {
            IncomingReply::Encoded(encoded) if call.kind != Kind::Stream => {
                self.finish(key, wakers, |body| {
                    body.extend_from_slice(encoded);
                    CallOutcome::Encoded
                });
            }
            reply => match reply.decode() {
                Ok(reply) if call.kind == Kind::Stream => {
                    call.push_to_backlog(reply);
                    wakers.extend(call.waker.take());
                }
                outcome => self.finish(key, wakers, |_| CallOutcome::decoded(outcome)),
            },
        }
    }

    /// Answers the calls of a `Work` that took the ids from `id` up to `end`.
    fn answer_work(
        &mut self,
        mut id: u64,
        end: u64,
        reply: IncomingReply<'_>,
        wakers: &mut Vec<Waker>,
    ) {
        let mut statuses = match reply {
            IncomingReply::Encoded(encoded) if statuses::is_list(encoded) => Statuses::new(encoded),
            other => Err(other.decode().err().unwrap_or_else(Error::unexpected_reply)),
        };
        while id < end
            && let Some(&mut key) = self.sent.get_mut(id)
            && let Some(call) = self.by_key.get_mut(key)
        {
            // Unless the engine refused the whole frame, the claim has a reply of its own.
            if call.kind == Kind::Claim && matches!(statuses, Ok(_) | Err(Error::Protocol(_))) {
                return;
            }
            let parts = call.parts;
            id += u64::from(parts);
            self.finish(key, wakers, |body| {
                let taken = statuses.as_mut().map_err(|error| error.clone());
                match taken.and_then(|statuses| statuses.take_as_reply(parts.into(), body)) {
                    Ok(()) => CallOutcome::Encoded,
                    Err(error) => CallOutcome::decoded(Err(error)),
                }
            });
        }
    }

    /// Ends a call that was sent. `outcome` may put the reply in the call's emptied body.
    #[inline]
    fn finish(
        &mut self,
        key: u64,
        wakers: &mut Vec<Waker>,
        outcome: impl FnOnce(&mut Vec<u8>) -> CallOutcome,
    ) {
        let Some(call) = self.by_key.get_mut(key) else { return };
        self.sent.discard(call.id);
        self.window.leave(call);
        call.body.clear();
        call.outcome = Some(outcome(&mut call.body));
        (call.stage, call.deadline) = (Stage::Answered, NEVER);
        if call.owner == Owner::Caller {
            wakers.extend(call.waker.take());
        } else if let Some(call) = self.by_key.remove(key) {
            self.retire(call);
        }
    }
}
