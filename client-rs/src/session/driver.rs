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
use headrace_wire::{Reply, Request, codec};
use tokio::io::AsyncWrite;
use tokio::time::{Instant, Sleep, sleep, sleep_until};

use super::buffers::MAX_SPARE_BYTES;
use super::calls::IncomingReply;
use super::{Connection, Session};
use crate::Error;

const FIRST_BACKOFF: Duration = Duration::from_millis(10);
/// Short, because Bazel retries for only a few seconds.
const MAX_BACKOFF: Duration = Duration::from_millis(500);
/// Each look at the deadlines visits every call, so looks are at least this far apart.
const DEADLINE_GRAIN: Duration = Duration::from_millis(10);
/// In a cluster, a ping that is unanswered for this long starts a search for a new leader.
const SUSPICION: Duration = Duration::from_millis(300);
const CLUSTER_PING_INTERVAL: Duration = Duration::from_millis(700);
const MAX_IDLE_OUTBOX_BYTES: usize = 1 << 20;

pub(super) async fn run(session: Arc<Session>, mut connection: Option<Connection>) {
    let timer = tokio::spawn(watch_deadlines(Arc::clone(&session)));
    let mut backoff = Duration::ZERO;
    let mut lost = None;
    loop {
        let mut successor = None;
        if let Some(connection) = connection.take() {
            let address = lost.insert(connection.address.clone());
            let opened = Instant::now();
            let Err(error) = Exchange::run(&session, connection, &mut successor).await else {
                break;
            };
            tracing::warn!(%address, %error, "lost the connection to the engine");
            session.calls().disconnected(format!("{address}: {error}"));
            session.connected.send_replace(false);
            if opened.elapsed() > MAX_BACKOFF {
                backoff = Duration::ZERO;
            }
        }
        let redial = async {
            if let Some(successor) = successor {
                return Ok(successor);
            }
            sleep(backoff.mul_f64(0.5 + fastrand::f64() / 2.0)).await;
            session.dial(lost.as_deref()).await.map_err(Error::from)
        };
        let dialed = tokio::select! {
            dialed = redial => dialed,
            () = session.closed.notified() => break,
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
    ping_interval: Duration,
    next_ping: Instant,
    /// When the oldest ping went out that no sign of life has followed.
    silent_since: Option<Instant>,
    wakers: Vec<Waker>,
}

impl<'a> Exchange<'a> {
    /// Returns when the client is gone, or with the reason why the connection is. That may be that
    /// there is one to the `successor` of its engine.
    async fn run(
        session: &'a Session,
        mut connection: Connection,
        successor: &mut Option<Connection>,
    ) -> io::Result<()> {
        let (now, cluster) = (Instant::now(), connection.cluster.take());
        let address = connection.address.clone();
        let longest = if cluster.is_some() { CLUSTER_PING_INTERVAL } else { Duration::MAX };
        let ping_interval = session.options.ping_interval.min(longest);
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
            ping_interval,
            next_ping: now + ping_interval,
            silent_since: None,
            wakers: Vec::new(),
        };
        let mut timer = pin!(sleep_until(exchange.next_ping));
        let mut search = None;
        poll_fn(|cx| {
            exchange.read(cx)?;
            search.take_if(|_| exchange.silent_since.is_none());
            exchange.keep_alive(timer.as_mut(), cx)?;
            if let Some(cluster) = cluster.as_ref().filter(|_| exchange.silent_since.is_some()) {
                let search = search.get_or_insert_with(|| {
                    Box::pin(async {
                        sleep(SUSPICION).await;
                        session.find_successor(cluster, &address).await
                    })
                });
                if let Poll::Ready(found) = search.as_mut().poll(cx) {
                    *successor = Some(found);
                    return Poll::Ready(Err(io::Error::other("another node leads now")));
                }
            }
            if std::mem::take(&mut exchange.expect_more) {
                cx.waker().wake_by_ref();
                return Poll::Pending;
            }
            exchange.poll_write(cx)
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
            self.silent_since = None;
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
                Ok(Reply::LeaseLost(lease, why)) => self.session.losses().push(lease, why),
                Ok(Reply::Refused(refusal)) => return Err(io::Error::other(refusal)),
                _ => {}
            }
        }
        Ok(())
    }

    fn keep_alive(&mut self, mut timer: Pin<&mut Sleep>, cx: &mut Context<'_>) -> io::Result<()> {
        let options = &self.session.options;
        while timer.as_mut().poll(cx).is_ready() {
            let now = Instant::now();
            if self.silent_since.is_some_and(|since| now >= since + options.ping_timeout) {
                let cause = format!("no answer to a ping within {:?}", options.ping_timeout);
                return Err(io::Error::new(io::ErrorKind::TimedOut, cause));
            }
            if now >= self.next_ping {
                self.session.calls().write_untracked(Request::Ping, &mut self.outbox);
                self.next_ping = now + self.ping_interval;
                self.silent_since.get_or_insert(now);
            }
            let give_up = self.silent_since.map(|since| since + options.ping_timeout);
            timer.as_mut().reset(give_up.map_or(self.next_ping, |at| at.min(self.next_ping)));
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
                self.outbox.shrink_to(MAX_IDLE_OUTBOX_BYTES);
                let open =
                    self.session.calls().write(&mut self.outbox, self.connection.position, cx);
                if self.outbox.is_empty() {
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
                self.silent_since = None;
            }
            self.written += len;
        }
    }
}
