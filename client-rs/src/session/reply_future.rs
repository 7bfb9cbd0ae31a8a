//! A caller's hold on a call.

use std::pin::Pin;
use std::task::{Context, Poll};

use super::call::Owner;
use super::{Encoded, RawReply, Session};
use crate::Result;

const NO_KEY: u64 = 0;

/// A borrowed session, or a client that keeps one open.
pub(crate) trait SessionRef: Clone + Unpin {
    fn get(&self) -> &Session;
}

impl SessionRef for &Session {
    #[inline]
    fn get(&self) -> &Session {
        self
    }
}

/// Resolves to the reply to a request. Dropping it early abandons the request.
pub(crate) struct ReplyFuture<S: SessionRef> {
    session: S,
    unsent: Option<Encoded>,
    key: u64,
}

impl Session {
    /// The request is submitted when the future is first polled.
    #[inline]
    pub(crate) fn reply_future(&self, request: Encoded) -> ReplyFuture<&Self> {
        ReplyFuture { session: self, unsent: Some(request), key: NO_KEY }
    }

    /// Submits requests at once and next to each other. Each future comes with the number of its
    /// request's parts.
    pub(crate) fn submit(&self, requests: Vec<Encoded>) -> Vec<(usize, ReplyFuture<&Self>)> {
        let mut calls = self.calls();
        let submit = |request: Encoded| {
            let (parts, key) = (request.parts(), calls.submit(request, Owner::Caller, None));
            (parts, ReplyFuture { session: self, unsent: None, key })
        };
        requests.into_iter().map(submit).collect()
    }

    /// The same for two single requests, whose futures may outlive their maker.
    pub(crate) fn submit_pair<S: SessionRef>(
        session: S,
        requests: [Encoded; 2],
    ) -> [ReplyFuture<S>; 2] {
        let mut calls = session.get().calls();
        let keys = requests.map(|request| calls.submit(request, Owner::Caller, None));
        keys.map(|key| ReplyFuture { session: session.clone(), unsent: None, key })
    }
}

impl<S: SessionRef> Future for ReplyFuture<S> {
    type Output = Result<RawReply>;

    #[inline]
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let Self { session, unsent, key } = &mut *self;
        if let Some(request) = unsent.take() {
            let waker = Some(cx.waker().clone());
            *key = session.get().calls().submit(request, Owner::Caller, waker);
            return Poll::Pending;
        }
        let reply = session.get().calls().poll_reply(*key, cx);
        if reply.is_ready() {
            *key = NO_KEY;
        }
        reply
    }
}

impl<S: SessionRef> Drop for ReplyFuture<S> {
    #[inline]
    fn drop(&mut self) {
        if self.key != NO_KEY {
            self.session.get().calls().abandon(self.key);
        }
    }
}
