//! Starting an engine, and waiting for its end.

use std::hash::{BuildHasher, RandomState};
use std::io;
use std::net::SocketAddr;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Instant;

use mio::{Poll, Waker};

use super::dial::Dialer;
use super::event_loop::{Clock, EventLoop, WAKER};
use super::group_commit::GroupCommit;
use super::handle::{Mailbox, Shared};
use super::listener::{Listener, affordable_connections};
use super::log_threads::LogThreads;
use super::node::Node;
use super::peer_senders::PeerSenders;
use super::peering::Peering;
use super::reload::Reloader;
use super::tls_handshakes::{Limits, TlsHandshakes};
use super::{Handle, Health, Options};
use crate::cluster::Replica;
use crate::restore::restore_core;
use crate::storage::{DiskCounters, OsDisk, StorageError, SyncMode};

/// Why an engine did not start, or did not go on.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The data folder cannot be read or written. Nothing was acknowledged after this.
    #[error(transparent)]
    Storage(#[from] StorageError),
    /// The address is taken, or not this machine's.
    #[error("cannot listen on {addr}: {cause}")]
    #[non_exhaustive]
    Listen {
        /// The address asked for.
        addr: SocketAddr,
        /// What the system said.
        cause: io::Error,
    },
    /// The system refused a thread or a poll.
    #[error("the engine cannot run: {0}")]
    System(io::Error),
    /// The other options do not suit a member of a cluster.
    #[error("the engine cannot be in a cluster: {0}")]
    Unfit(String),
    /// An entry that the cluster has committed does not fit this node's state.
    #[error("this node's data disagrees with its cluster's ({0}): start it on an empty folder")]
    Diverged(String),
    /// A bug stopped one of the engine's threads.
    #[error("the engine stopped on an internal error")]
    Panicked,
}

/// A running engine. Dropping it stops it and waits for that.
#[derive(Debug)]
pub struct Engine {
    addr: SocketAddr,
    handle: Handle,
    thread: Option<JoinHandle<Result<(), Error>>>,
}

impl Engine {
    /// Locks and recovers the data folder, and returns once the engine serves.
    ///
    /// # Errors
    /// If the folder is in use, damaged or not writable, or the address cannot be had.
    pub fn start(options: Options) -> Result<Self, Error> {
        if options.cluster.is_some() {
            options.access.become_member().map_err(|cause| Error::Unfit(cause.to_string()))?;
            if options.sync != SyncMode::Always {
                let cause =
                    "it needs --sync always, as a node must never forget a vote or an entry";
                return Err(Error::Unfit(cause.into()));
            }
        }
        let disk = Arc::<DiskCounters>::default();
        OsDisk::make(&options.data)?;
        let folder = OsDisk::lock(&options.data, disk.clone())?;
        let poll = Poll::new().map_err(Error::System)?;
        // Clients that come during recovery wait in the backlog and are not turned away.
        let (listener, addr) = Listener::bind(options.listen, poll.registry())
            .map_err(|cause| Error::Listen { addr: options.listen, cause })?;

        let (clock, seed) = (Clock::start(), RandomState::new().hash_one(addr));
        let (policy, max_connections) =
            (options.policy, affordable_connections(options.max_connections));
        let (mut node, writer) = match options.cluster.clone() {
            None => {
                let (core, journal, writer) =
                    restore_core(&folder, options.sync, policy, seed, || clock.now())?;
                (Node::new(core, journal, max_connections, clock.now()), writer)
            }
            Some(cluster) => {
                let (replica, journal, writer) =
                    Replica::open(&folder, cluster, policy, seed, || clock.mono_ms())?;
                (Node::member(replica, journal, max_connections, clock.now()), writer)
            }
        };
        node.access = options.access.clone();

        let spawn = || {
            let (post, notices) = crossbeam_channel::unbounded();
            let waker = Arc::new(Waker::new(poll.registry(), WAKER)?);
            let handshakes = TlsHandshakes::start(Limits::default(), waker.clone())?;
            let mailbox = Mailbox { notices: post, waker };
            let log = LogThreads::start(&folder, writer, &mailbox)?;
            let peering = options.cluster.map(|cluster| {
                Peering::new(
                    cluster,
                    folder,
                    PeerSenders::new(Dialer::new(options.access), mailbox.clone(), clock),
                )
            });
            let shared = Arc::new(Shared {
                data: options.data,
                reloader: Reloader::start(options.read_policy, mailbox.clone())?,
                mailbox,
                disk,
                status: Default::default(),
                cluster: Default::default(),
                stop_sent: false.into(),
            });
            let handle = Handle(shared.clone());
            let cores = thread::available_parallelism().map_or(1, usize::from);
            let (group_commit, reports) = (GroupCommit::new(cores, Instant::now()), Vec::new());
            let mut event_loop = EventLoop {
                node,
                clock,
                poll,
                listener,
                handshakes,
                notices,
                shared,
                peering,
                group_commit,
                reports,
            };
            event_loop.publish_status();
            let thread =
                thread::Builder::new().name("engine".into()).spawn(move || run(event_loop, log))?;
            Ok(Self { addr, handle, thread: Some(thread) })
        };
        spawn().map_err(Error::System)
    }

    /// The address that the engine serves on.
    pub fn local_addr(&self) -> SocketAddr {
        self.addr
    }

    /// A way to stop, reload and observe the engine from any thread.
    pub fn handle(&self) -> Handle {
        self.handle.clone()
    }

    /// Blocks until the engine has stopped and let go of its folder.
    ///
    /// # Errors
    /// What stopped it, if not [`Handle::stop`].
    pub fn wait(mut self) -> Result<(), Error> {
        self.join()
    }

    fn join(&mut self) -> Result<(), Error> {
        self.thread.take().map_or(Ok(()), |thread| thread.join().unwrap_or(Err(Error::Panicked)))
    }
}

impl Drop for Engine {
    fn drop(&mut self) {
        self.handle.stop();
        if let Err(error) = self.join() {
            tracing::error!(%error, "the engine failed");
        }
    }
}

fn run(event_loop: EventLoop, log: LogThreads) -> Result<(), Error> {
    let shared = event_loop.shared.clone();
    let ended = catch_unwind(AssertUnwindSafe(|| event_loop.run(log)));
    let ended = ended.unwrap_or(Err(Error::Panicked));
    let (health, stats) = &mut *shared.status();
    *health = if ended.is_ok() { Health::Stopped } else { Health::Failed };
    stats.connections = 0;
    ended
}
