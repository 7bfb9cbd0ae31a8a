//! The tasks behind a client: one moves bytes and reconnects, one watches deadlines.

use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use headrace_wire::frame::PUSH_ID;
use headrace_wire::limits::MAX_FRAME_BYTES;
use headrace_wire::version::Version;
use headrace_wire::{Reply, codec};
use tokio::io::AsyncWrite;
use tokio::time::{Instant, sleep};

use super::buffers::{MAX_SPARE_BYTES, OUTBOX};
use super::calls::IncomingReply;
use super::liveness::Liveness;
use super::standby::Standbys;
use super::{Connection, Session};
use crate::Error;

const FIRST_BACKOFF: Duration = Duration::from_millis(10);
/// Short, because Bazel retries for only a few seconds.
const MAX_BACKOFF: Duration = Duration::from_millis(500);
/// Each look at the deadlines visits every call, so looks are at least this far apart.
const DEADLINE_GRAIN: Duration = Duration::from_millis(10);

pub(super) async fn run(session: Arc<Session>, mut connection: Option<Connection>) {
    let timer = tokio::spawn(watch_deadlines(Arc::clone(&session)));
    let mut backoff = Duration::ZERO;
    let mut lost = None;
    let mut standbys = Standbys::new(&session);
    loop {
        let mut successor = None;
        if let Some(connection) = connection.take() {
            let address = lost.insert(connection.address.clone());
            let opened = Instant::now();
            standbys.follow(&connection);
            let ended = tokio::select! {
                biased;
                ended = Exchange::run(&session, connection) => ended,
                found = standbys.successor() => Ok(Some(found)),
            };
            let error = match ended {
                Ok(None) => break,
                Ok(found) => {
                    successor = found;
                    io::Error::other("another node leads now")
                }
                Err(error) => error,
            };
            tracing::warn!(%address, %error, "lost the connection to the engine");
            session.calls().disconnected(format!("{address}: {error}"));
            session.connected.send_replace(false);
            if opened.elapsed() > MAX_BACKOFF {
                backoff = Duration::ZERO;
            }
        }
        let has_successor = successor.is_some();
        let redial = async {
            if let Some(successor) = successor {
                return Ok(successor);
            }
            sleep(backoff.mul_f64(0.5 + fastrand::f64() / 2.0)).await;
            session.dial(lost.as_deref()).await.map_err(Error::from)
        };
        let dialed = tokio::select! {
            biased;
            () = session.closed.notified() => break,
            greeted = standbys.later_leader(), if !has_successor => match greeted {
                Some(connection) => Ok(connection),
                // The search starts afresh, since the leader may be a node that it has given up on.
                None => continue,
            },
            dialed = redial => dialed,
        };
        backoff = (2 * backoff).clamp(FIRST_BACKOFF, MAX_BACKOFF);
        match dialed {
            Ok(dialed) => {
                tracing::info!(address = %dialed.address, "connected to the engine");
                session.connected.send_replace(true);
                connection = Some(dialed);
            }
            Err(error @ Error::Refused(_)) => session.calls().turned_away(&error),
            Err(error) => session.calls().disconnected(error.to_string()),
        }
    }
    timer.abort();
}

async fn watch_deadlines(session: Arc<Session>) {
    let mut timer = pin!(sleep(Duration::ZERO));
    loop {
        poll_fn(|cx| {
            let Some(deadline) = session.calls().next_deadline(cx) else { return Poll::Pending };
            timer.as_mut().reset(deadline);
            timer.as_mut().poll(cx)
        })
        .await;
        session.calls().expire(Instant::now());
        sleep(DEADLINE_GRAIN).await;
    }
}

/// The traffic of one connection.
struct Exchange<'a> {
    session: &'a Session,
    connection: Connection,
    outbox: Vec<u8>,
    written: usize,
    write_blocked: bool,
    /// The last read woke several callers, whose next requests are worth waiting a turn for.
    expect_more: bool,
    liveness: Liveness<'a>,
    wakers: Vec<Waker>,
}

impl<'a> Exchange<'a> {
    /// Returns nothing when the client is gone, a connection to the engine's successor if it has
    /// one, or else the reason why this connection is lost.
    async fn run(
        session: &'a Session,
        mut connection: Connection,
    ) -> io::Result<Option<Connection>> {
        let now = Instant::now();
        let liveness = Liveness::new(session, &mut connection, now);
        session.calls().connected(
            Version::NEWEST.wire(connection.version),
            connection.position,
            now,
        );
        let mut exchange = Self {
            session,
            connection,
            outbox: Vec::new(),
            written: 0,
            write_blocked: false,
            expect_more: false,
            liveness,
            wakers: Vec::new(),
        };
        poll_fn(|cx| {
            exchange.read(cx)?;
            if let Poll::Ready(successor) = exchange.liveness.poll(&mut exchange.outbox, cx)? {
                return Poll::Ready(Ok(Some(successor)));
            }
            if std::mem::take(&mut exchange.expect_more) {
                cx.waker().wake_by_ref();
                return Poll::Pending;
            }
            exchange.poll_write(cx).map_ok(|()| None)
        })
        .await
    }

    /// Reads until the socket is empty or the task's budget is spent.
    fn read(&mut self, cx: &mut Context<'_>) -> io::Result<()> {
        let mut woken = 0;
        loop {
            let delivered = self.deliver_replies();
            woken += self.wakers.len();
            self.wakers.drain(..).for_each(Waker::wake);
            delivered?;
            let Connection { stream, inbox, .. } = &mut self.connection;
            if inbox.poll_fill(Pin::new(stream), cx)?.is_pending() {
                self.expect_more = woken > 1;
                return Ok(());
            }
            self.liveness.heard();
        }
    }

    /// Gathers the wakers of the callers, to be woken once the table is unlocked.
    fn deliver_replies(&mut self) -> io::Result<()> {
        let mut calls = None;
        while let Some(mut body) = self.connection.inbox.next_frame(MAX_FRAME_BYTES)? {
            let (id, position): (u64, u64) =
                codec::decode_next(&mut body).map_err(io::Error::other)?;
            self.connection.position = self.connection.position.max(position);
            if id == PUSH_ID || body.len() > MAX_SPARE_BYTES {
                calls = None;
            }
            if id != PUSH_ID {
                let answer = IncomingReply::new(body);
                let calls = calls.get_or_insert_with(|| self.session.calls());
                calls.answer(id, answer, &mut self.wakers);
                continue;
            }
            match codec::decode(body) {
                Ok(Reply::LeaseLost(lease, why)) => self.session.leases.ended(lease, why),
                Ok(Reply::Refused(refusal)) => return Err(io::Error::other(refusal)),
                _ => {}
            }
        }
        Ok(())
    }

    /// Ready once the client is gone and all is written.
    fn poll_write(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let mut stream = Pin::new(&mut self.connection.stream);
        loop {
            if self.written == self.outbox.len() {
                self.written = 0;
                self.outbox.clear();
                let spare = OUTBOX.take();
                if spare.capacity() > self.outbox.capacity() {
                    self.outbox = spare;
                }
                let open =
                    self.session.calls().write(&mut self.outbox, self.connection.position, cx);
                if self.outbox.is_empty() {
                    OUTBOX.give(&mut self.outbox);
                    ready!(stream.poll_flush(cx))?;
                    return if open { Poll::Pending } else { Poll::Ready(Ok(())) };
                }
            }
            let Poll::Ready(len) = stream.as_mut().poll_write(cx, &self.outbox[self.written..])?
            else {
                self.write_blocked = true;
                return Poll::Pending;
            };
            if len == 0 {
                return Poll::Ready(Err(io::ErrorKind::WriteZero.into()));
            }
            // Room in a full socket is a sign of life while a ping waits behind a large request.
            if std::mem::take(&mut self.write_blocked) {
                self.liveness.heard();
            }
            self.liveness.wrote();
            self.written += len;
        }
    }
}
