//! When a connection is checked with a ping, and when it is given up for its silence.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use headrace_wire::{ClusterInfo, Request};
use tokio::time::{Instant, Sleep, sleep, sleep_until};

use super::{Connection, Session};

/// In a cluster, a ping that is unanswered for this long starts a search for a new leader.
const SUSPICION: Duration = Duration::from_millis(300);
/// The time between two looks at the traffic. It is also the time between the pings of a client
/// that has no other way to learn that its leader was replaced.
const CHECK_INTERVAL: Duration = Duration::from_millis(700);

type Search<'a> = Pin<Box<dyn Future<Output = Connection> + Send + 'a>>;

/// Traffic only sets flags, so that a busy connection never reads the clock.
pub(super) struct Liveness<'a> {
    session: &'a Session,
    address: String,
    cluster: Option<ClusterInfo>,
    timer: Pin<Box<Sleep>>,
    checked_at: Instant,
    has_heard: bool,
    has_written: bool,
    /// No later than the last byte in each direction.
    heard_at: Instant,
    written_at: Instant,
    /// When the oldest ping went out that no sign of life has followed.
    silent_since: Option<Instant>,
    search: Option<Search<'a>>,
}

impl<'a> Liveness<'a> {
    pub(super) fn new(session: &'a Session, connection: &mut Connection, now: Instant) -> Self {
        Self {
            session,
            address: connection.address.clone(),
            cluster: connection.cluster.take(),
            timer: Box::pin(sleep_until(now + session.options.ping_interval.min(CHECK_INTERVAL))),
            checked_at: now,
            has_heard: false,
            has_written: false,
            heard_at: now,
            written_at: now,
            silent_since: None,
            search: None,
        }
    }

    /// The engine has given a sign of life.
    #[inline]
    pub(super) fn heard(&mut self) {
        (self.has_heard, self.silent_since, self.search) = (true, None, None);
    }

    #[inline]
    pub(super) fn wrote(&mut self) {
        self.has_written = true;
    }

    /// Adds a ping to `outbox` when one is due. Resolves if the engine is silent and another node
    /// leads, and fails if the engine has been silent for too long.
    pub(super) fn poll(
        &mut self,
        outbox: &mut Vec<u8>,
        cx: &mut Context<'_>,
    ) -> Poll<io::Result<Connection>> {
        while self.timer.as_mut().poll(cx).is_ready() {
            let next = self.check(outbox, Instant::now())?;
            self.timer.as_mut().reset(next);
        }
        self.search.as_mut().map_or(Poll::Pending, |search| search.as_mut().poll(cx).map(Ok))
    }

    /// Returns the time of the next check.
    fn check(&mut self, outbox: &mut Vec<u8>, now: Instant) -> io::Result<Instant> {
        let options = &self.session.options;
        if self.silent_since.is_some_and(|since| now >= since + options.ping_timeout) {
            let cause = format!("no answer to a ping within {:?}", options.ping_timeout);
            return Err(io::Error::new(io::ErrorKind::TimedOut, cause));
        }
        let last_check = std::mem::replace(&mut self.checked_at, now);
        if std::mem::take(&mut self.has_heard) {
            self.heard_at = last_check;
        }
        if std::mem::take(&mut self.has_written) {
            self.written_at = last_check;
        }
        // The engine, too, gives up a connection on which it hears nothing.
        if now >= self.heard_at.min(self.written_at) + self.ping_interval() {
            self.ping(outbox, now);
        }
        let next = now + options.ping_interval.min(CHECK_INTERVAL);
        Ok(self.silent_since.map_or(next, |since| next.min(since + options.ping_timeout)))
    }

    fn ping_interval(&self) -> Duration {
        let options = &self.session.options;
        match &self.cluster {
            None => options.ping_interval,
            Some(_) if !self.session.would_hear_of_election() => {
                options.ping_interval.min(CHECK_INTERVAL)
            }
            Some(_) if self.session.calls().awaits_prompt_reply() => options.ping_interval,
            Some(_) => options.idle_ping_interval,
        }
    }

    fn ping(&mut self, outbox: &mut Vec<u8>, now: Instant) {
        self.session.calls().write_untracked(Request::Ping, outbox);
        // Or each check would add another while this one is unanswered.
        (self.heard_at, self.written_at) = (now, now);
        self.silent_since.get_or_insert(now);
        if let Some(cluster) = self.cluster.as_ref().filter(|_| self.search.is_none()) {
            let (session, cluster, address) = (self.session, cluster.clone(), self.address.clone());
            self.search = Some(Box::pin(async move {
                sleep(SUSPICION).await;
                session.find_successor(&cluster, &address).await
            }));
        }
    }
}
