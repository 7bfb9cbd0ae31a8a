//! TLS handshakes, on a thread of their own, so that their cryptography delays no open connection.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Sender, TryRecvError, bounded};
use headrace_access::rustls::ServerConfig;
use mio::net::TcpStream;
use mio::{Events, Interest, Poll, Token, Waker};

use super::socket::Socket;

const WAKER: Token = Token(0);
const EVENTS_PER_POLL: usize = 64;
const CHECK_INTERVAL: Duration = Duration::from_millis(100);

#[derive(Clone, Copy)]
pub(super) struct Limits {
    /// With this many under way, new connections wait in the kernel's backlog.
    count: usize,
    time: Duration,
    /// At the limit of `count`, a handshake gives way once it has kept the thread waiting for this
    /// long. Time in which the thread was busy is not held against it, or a storm would starve all.
    wait_when_full: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        Self { count: 2048, time: Duration::from_secs(10), wait_when_full: Duration::from_secs(1) }
    }
}

type Accepted = (TcpStream, Arc<ServerConfig>);

/// The loop's side. Dropping it ends the thread, and the handshakes that are under way.
pub(super) struct TlsHandshakes {
    limits: Limits,
    accepted: Option<Sender<Accepted>>,
    finished: Receiver<Socket>,
    /// The sockets in both queues, and those that the thread has.
    count: Arc<AtomicUsize>,
    waker: Waker,
    thread: Option<JoinHandle<()>>,
}

impl TlsHandshakes {
    /// `loop_waker` is woken whenever there is something [to take](Self::take_finished).
    pub(super) fn start(limits: Limits, loop_waker: Arc<Waker>) -> io::Result<Self> {
        let poll = Poll::new()?;
        let waker = Waker::new(poll.registry(), WAKER)?;
        let ((accepted, new), (done, finished)) = (bounded(limits.count), bounded(limits.count));
        let count = Arc::<AtomicUsize>::default();
        let state = HandshakeThread {
            limits,
            poll,
            new,
            done,
            loop_waker,
            count: count.clone(),
            running: BTreeMap::new(),
            last_token: WAKER,
            waited: Duration::ZERO,
        };
        let thread = thread::Builder::new().name("engine-tls".into()).spawn(|| state.run())?;
        Ok(Self { limits, accepted: Some(accepted), finished, count, waker, thread: Some(thread) })
    }

    pub(super) fn len(&self) -> usize {
        self.count.load(Relaxed)
    }

    pub(super) fn has_room(&self) -> bool {
        self.len() < self.limits.count
    }

    /// Call it only if it [has room](Self::has_room).
    pub(super) fn begin(&self, tcp: TcpStream, config: Arc<ServerConfig>) -> io::Result<()> {
        self.count.fetch_add(1, Relaxed);
        if self.accepted.as_ref().is_none_or(|queue| queue.try_send((tcp, config)).is_err()) {
            self.count.fetch_sub(1, Relaxed);
            return Err(io::Error::other("the thread for TLS handshakes has ended"));
        }
        self.waker.wake()
    }

    /// A socket whose handshake is done. It is in no poll, and may hold input already.
    pub(super) fn take_finished(&self) -> Option<Socket> {
        self.finished.try_recv().ok().inspect(|_| _ = self.count.fetch_sub(1, Relaxed))
    }
}

impl Drop for TlsHandshakes {
    fn drop(&mut self) {
        self.accepted = None;
        if let (Ok(()), Some(thread)) = (self.waker.wake(), self.thread.take()) {
            // A panic there has been reported already.
            let _ = thread.join();
        }
    }
}

struct Handshake {
    socket: Socket,
    began: Instant,
    /// [`HandshakeThread::waited`] when it began.
    waited_before: Duration,
}

struct HandshakeThread {
    limits: Limits,
    poll: Poll,
    new: Receiver<Accepted>,
    done: Sender<Socket>,
    loop_waker: Arc<Waker>,
    count: Arc<AtomicUsize>,
    /// Tokens rise, so the first is the oldest.
    running: BTreeMap<Token, Handshake>,
    last_token: Token,
    /// All the time in which it had nothing to do.
    waited: Duration,
}

impl HandshakeThread {
    fn run(mut self) {
        let mut events = Events::with_capacity(EVENTS_PER_POLL);
        while self.take_new() {
            let timeout = (!self.running.is_empty()).then_some(CHECK_INTERVAL);
            let before = Instant::now();
            match self.poll.poll(&mut events, timeout) {
                Err(error) if error.kind() != ErrorKind::Interrupted => {
                    return tracing::error!(%error, "cannot wait for TLS handshakes");
                }
                _ => self.waited += before.elapsed(),
            }
            events.iter().for_each(|event| self.advance(event.token()));
            self.drop_overdue();
        }
    }

    /// Says whether the engine still runs.
    fn take_new(&mut self) -> bool {
        loop {
            match self.new.try_recv() {
                Ok((tcp, config)) => {
                    if let Err(error) = self.begin(tcp, config) {
                        self.give_up(&error);
                    }
                }
                Err(error) => return error == TryRecvError::Empty,
            }
        }
    }

    fn begin(&mut self, mut tcp: TcpStream, config: Arc<ServerConfig>) -> io::Result<()> {
        self.last_token.0 += 1;
        let interest = Interest::READABLE | Interest::WRITABLE;
        self.poll.registry().register(&mut tcp, self.last_token, interest)?;
        let (socket, began) = (Socket::with_tls(tcp, config)?, Instant::now());
        self.running
            .insert(self.last_token, Handshake { socket, began, waited_before: self.waited });
        Ok(())
    }

    fn advance(&mut self, token: Token) {
        let outcome = self.running.get_mut(&token).map(|it| it.socket.shake_hands());
        let Some(outcome) = outcome.filter(|it| !is_unfinished(it)) else { return };
        let Some(Handshake { mut socket, .. }) = self.running.remove(&token) else { return };
        match outcome.and_then(|()| self.poll.registry().deregister(socket.tcp())) {
            // The queue holds as many as there can be, so this fails only after the loop has ended.
            Ok(()) => drop(self.done.try_send(socket).map(|()| self.loop_waker.wake())),
            Err(error) => self.give_up(&error),
        }
    }

    fn drop_overdue(&mut self) {
        while let Some(oldest) = self.running.first_entry() {
            let Handshake { began, waited_before, .. } = *oldest.get();
            let is_in_the_way = self.count.load(Relaxed) >= self.limits.count
                && self.waited - waited_before >= self.limits.wait_when_full;
            if !is_in_the_way && began.elapsed() < self.limits.time {
                return;
            }
            oldest.remove();
            self.give_up(&ErrorKind::TimedOut.into());
        }
    }

    fn give_up(&self, error: &io::Error) {
        tracing::debug!(%error, "dropping a connection in its TLS handshake");
        self.count.fetch_sub(1, Relaxed);
    }
}

fn is_unfinished(outcome: &io::Result<()>) -> bool {
    outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
}

#[cfg(test)]
mod tests;
