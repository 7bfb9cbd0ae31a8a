//! Hands each reply to its call, or to the calls that shared a frame.

use std::borrow::Cow;
use std::task::Waker;

use headrace_wire::codec;

use super::Calls;
use crate::session::buffers::MAX_SPARE_BYTES;
use crate::session::call::{NEVER, Owner, Stage};
use crate::session::message::{self, Kind};
use crate::session::statuses::{self, Statuses};
use crate::{Error, Result};

/// A reply as it arrives. A large one gets its own buffer before the table is locked.
pub(in crate::session) struct IncomingReply<'a>(Cow<'a, [u8]>);

impl<'a> IncomingReply<'a> {
    #[inline]
    pub(in crate::session) fn new(encoded: &'a [u8]) -> Self {
        Self(if encoded.len() <= MAX_SPARE_BYTES {
            encoded.into()
        } else {
            encoded.to_vec().into()
        })
    }
}

impl Calls {
    /// Takes a reply, and adds the wakers of the callers that wait for it to `wakers`.
    #[inline]
    pub(in crate::session) fn answer(
        &mut self,
        id: u64,
        IncomingReply(reply): IncomingReply<'_>,
        wakers: &mut Vec<Waker>,
    ) {
        let Some(&mut key) = self.sent.get_mut(id) else { return };
        let Some(call) = self.by_key.get_mut(key).filter(|call| call.stage == Stage::Sent) else {
            return;
        };
        if call.work_ids > 0 {
            let end = id + u64::from(call.work_ids);
            self.answer_work(id, end, &reply, wakers);
        } else if call.parts > 1 {
            self.sent.discard(id);
            if let Some(statuses) = call.gather(id, message::read_reply(&reply)) {
                self.finish(key, wakers, |body| statuses.map(|it| codec::encode(&it, body)));
            }
        } else if call.kind == Kind::Stream {
            match message::read_reply(&reply) {
                Ok(reply) => {
                    call.push_to_backlog(reply);
                    wakers.extend(call.waker.take());
                }
                Err(error) => self.finish(key, wakers, |_| Err(error)),
            }
        } else {
            self.finish(key, wakers, |body| {
                match reply {
                    Cow::Borrowed(small) => body.extend_from_slice(small),
                    Cow::Owned(large) => *body = large,
                }
                Ok(())
            });
        }
    }

    /// Answers the calls of a `Work` that took the ids from `id` up to `end`.
    fn answer_work(&mut self, mut id: u64, end: u64, reply: &[u8], wakers: &mut Vec<Waker>) {
        let mut statuses = match statuses::is_list(reply) {
            true => Statuses::new(reply),
            false => Err(message::read_reply(reply).err().unwrap_or_else(Error::unexpected_reply)),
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
                statuses.as_mut().map_err(|error| error.clone())?.take_as_reply(parts.into(), body)
            });
        }
    }

    /// Ends a call that was sent. `reply` puts the reply in the call's emptied body.
    #[inline]
    fn finish(
        &mut self,
        key: u64,
        wakers: &mut Vec<Waker>,
        reply: impl FnOnce(&mut Vec<u8>) -> Result<()>,
    ) {
        let Some(call) = self.by_key.get_mut(key) else { return };
        self.sent.discard(call.id);
        self.window.leave(call);
        call.body.clear();
        call.outcome = Some(reply(&mut call.body).into());
        (call.stage, call.deadline) = (Stage::Answered, NEVER);
        if call.owner == Owner::Caller {
            wakers.extend(call.waker.take());
        } else if let Some(call) = self.by_key.remove(key) {
            self.retire(call);
        }
    }
}
