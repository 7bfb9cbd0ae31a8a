//! The session with the engine: what callers and the connection's task share.
//!
//! A caller encodes its request into the table of [`Calls`] and sleeps on its entry. One task
//! ([`driver`]) writes whatever has gathered there in one system call and hands replies back; a
//! second one keeps a single timer for all deadlines.

mod buffers;
mod call;
mod calls;
mod driver;
mod encoded;
mod inbox;
mod liveness;
mod message;
mod raw_reply;
mod reason;
mod reply_future;
mod ring;
mod search;
mod standby;
mod statuses;
mod transport;
mod window;

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use headrace_wire::{ClusterInfo, MemberInfo};
use tokio::runtime::Handle;
use tokio::sync::{Notify, watch};

use self::call::Owner;
use self::calls::Calls;
pub(crate) use self::encoded::Encoded;
pub(crate) use self::message::Message;
pub(crate) use self::raw_reply::RawReply;
pub(crate) use self::reason::shorten_reason;
pub(crate) use self::reply_future::{ReplyFuture, SessionRef};
pub(crate) use self::statuses::Status;
pub(crate) use self::transport::Connection;
use crate::ids::JobIds;
use crate::worker::Leases;
use crate::{Error, Options, Result};

pub(crate) struct Session {
    pub(crate) options: Options,
    pub(crate) job_ids: JobIds,
    pub(crate) runtime: Handle,
    pub(crate) leases: Arc<Leases>,
    id: u64,
    calls: Mutex<Calls>,
    /// The members of the cluster, as its last node to answer knew them.
    members: Mutex<Vec<MemberInfo>>,
    /// The addresses of the followers to which a standby connection is open.
    standing_by: Mutex<Vec<String>>,
    connected: watch::Sender<bool>,
    closed: Notify,
}

impl Session {
    pub(crate) fn new(options: Options) -> Result<Self> {
        options.validate()?;
        let random =
            || getrandom::u64().map_err(|error| Error::Setup(format!("no randomness: {error}")));
        Ok(Self {
            job_ids: JobIds::new(random()?),
            runtime: Handle::current(),
            id: random()?,
            calls: Mutex::new(Calls::new(&options)),
            leases: Arc::default(),
            members: Mutex::default(),
            standing_by: Mutex::default(),
            connected: watch::Sender::new(false),
            closed: Notify::new(),
            options,
        })
    }

    pub(crate) fn spawn(self, connection: Option<Connection>) -> Arc<Self> {
        self.connected.send_replace(connection.is_some());
        let session = Arc::new(self);
        session.runtime.spawn(driver::run(Arc::clone(&session), connection));
        session
    }

    /// Lets the connection's task finish its cleanup and end.
    pub(crate) fn close(&self) {
        self.calls().close();
        self.closed.notify_one();
    }

    pub(crate) fn calls(&self) -> MutexGuard<'_, Calls> {
        self.calls.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn members(&self) -> MutexGuard<'_, Vec<MemberInfo>> {
        self.members.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn standing_by(&self) -> MutexGuard<'_, Vec<String>> {
        self.standing_by.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn remember(&self, cluster: &ClusterInfo) {
        self.members().clone_from(&cluster.members);
    }

    pub(crate) fn is_connected(&self) -> bool {
        *self.connected.borrow()
    }

    /// Why there is no connection, if there is none.
    pub(crate) fn outage(&self) -> Option<String> {
        self.calls().outage.clone()
    }

    pub(crate) fn wire_version(&self) -> u32 {
        self.calls().version.wire
    }

    /// Changes whenever a connection is made or lost.
    pub(crate) fn connection_changes(&self) -> watch::Receiver<bool> {
        self.connected.subscribe()
    }

    /// Leaves it to the caller to abandon the request.
    pub(crate) fn open_stream(&self, request: Encoded) -> u64 {
        self.calls().submit(request, Owner::Caller, None)
    }
}
