//! The handle that callers hold.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use headrace_wire::{Reply, Request};

use crate::session::{Connection, Encoded, Message, ReplyFuture, Session, SessionRef};
use crate::{Options, Result};

/// A connection to the engine. Clones share it, and it closes when the last one is dropped.
///
/// Requests take effect in the order in which their futures are first polled. Dropping a future
/// takes back a request that has not left yet; one that has left may still take effect.
///
/// ```
/// use headrace_client::{Claim, Client, JobSpec, State, WorkerSpec};
///
#[doc = include_str!("example_start.md")]
/// let client = Client::connect(address).await?;
/// let job = client.enqueue(JobSpec::default().queue("mail").payload("hello")).await?;
///
/// let claim = Claim::default().worker(WorkerSpec::default().queue("mail"));
/// for claimed in client.claim(&claim).await? {
///     assert_eq!(claimed.payload, "hello");
///     client.complete(claimed.lease, "sent").await?;
/// }
/// assert_eq!(client.show(job.id).await?.state, State::Completed);
/// # Ok(())
/// # }
/// ```
#[derive(Clone)]
pub struct Client {
    owner: Arc<CloseOnDrop>,
    pub(crate) timeout: Duration,
}

/// Counts the callers' references apart from those of the session's own tasks.
struct CloseOnDrop(Arc<Session>);

impl Drop for CloseOnDrop {
    fn drop(&mut self) {
        self.0.close();
    }
}

/// Takes the contents of the expected variant out of a reply.
macro_rules! expect_reply {
    ($reply:expr, Done) => {
        match $reply {
            headrace_wire::Reply::Done => Ok(()),
            _ => Err($crate::Error::unexpected_reply()),
        }
    };
    ($reply:expr, $variant:ident) => {
        match $reply {
            headrace_wire::Reply::$variant(contents) => Ok(contents),
            _ => Err($crate::Error::unexpected_reply()),
        }
    };
}

pub(crate) use expect_reply;

impl Client {
    /// Connects to `HOST:PORT[,HOST:PORT]` with the default [`Options`].
    pub async fn connect(addresses: impl AsRef<str>) -> Result<Self> {
        Options::new(addresses).connect().await
    }

    pub(crate) fn start(session: Session, connection: Option<Connection>) -> Self {
        let timeout = session.options.timeout;
        Self { owner: Arc::new(CloseOnDrop(session.spawn(connection))), timeout }
    }

    /// A clone whose requests have another [timeout](Options::timeout).
    #[must_use]
    pub fn with_timeout(&self, timeout: Duration) -> Self {
        Self { owner: Arc::clone(&self.owner), timeout }
    }

    /// Whether the client has a connection at this moment.
    pub fn is_connected(&self) -> bool {
        self.session().is_connected()
    }

    /// Whether the engine that it last reached obeys [`headrace_wire::matching`].
    #[doc(hidden)]
    pub fn knows_reserved_attributes(&self) -> bool {
        self.session().wire_version() >= 2
    }

    /// A fresh id of the kind that a job without one gets. Set it yourself to be able to look the
    /// job up after [`Error::OutcomeUnknown`](crate::Error::OutcomeUnknown).
    pub fn new_job_id(&self) -> String {
        self.session().job_ids.next()
    }

    /// Checks that the engine answers.
    pub async fn ping(&self) -> Result<()> {
        expect_reply!(self.request(Request::Ping).await?, Done)
    }

    /// Waits until dropped claims are withdrawn and dropped leases are given back. Call it before
    /// the process exits, or those jobs wait for their leases to expire.
    pub async fn flush(&self) -> Result<()> {
        while self.session().calls().has_cleanup() {
            self.ping().await?;
        }
        Ok(())
    }

    pub(crate) fn session(&self) -> &Arc<Session> {
        &self.owner.0
    }

    pub(crate) async fn request(&self, request: Request) -> Result<Reply> {
        self.send(Message::Other(&request))?.await?.decode()
    }

    #[inline(always)]
    pub(crate) fn send(&self, message: Message<'_>) -> Result<ReplyFuture<&Session>> {
        Encoded::new(message, self.timeout).map(|request| self.session().reply_future(request))
    }
}

impl SessionRef for Client {
    fn get(&self) -> &Session {
        self.session()
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let addresses = &self.session().options.addresses;
        f.debug_struct("Client").field("addresses", addresses).finish_non_exhaustive()
    }
}
