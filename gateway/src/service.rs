//! What every gRPC service of one gateway shares.

use std::ops::Deref;
use std::sync::Arc;

use futures_util::stream::BoxStream;
use headrace_cas::{Cas, DigestFunction, Store};
use headrace_client::Client;
use tokio::sync::{Mutex, Semaphore};
use tokio_util::sync::CancellationToken;
use tonic::{Request, Response, Status};

use crate::asset::Downloads;
use crate::bytestream::{SmallWrites, Uploads};
use crate::execution::{Labels, Waiters};
use crate::memory::{Connection, SpoolFolder};
use crate::{Config, instance};

pub(crate) type Reply<T> = Result<Response<T>, Status>;
pub(crate) type Replies<T> = BoxStream<'static, Result<T, Status>>;

/// Implements each of the gRPC services.
#[derive(Clone)]
pub(crate) struct Service(pub(crate) Arc<Shared>);

pub(crate) struct Shared {
    pub(crate) config: Config,
    pub(crate) store: Store,
    /// The same store, for the code that the gateway shares with executors.
    pub(crate) cas: Cas,
    pub(crate) engine: Client,
    pub(crate) activity: crate::Activity,
    pub(crate) uploads: Uploads,
    pub(crate) small_writes: SmallWrites,
    /// For the memory of work that is no one connection's.
    pub(crate) own_connection: Connection,
    pub(crate) spool_folder: SpoolFolder,
    /// `None` if the config allows none.
    pub(crate) downloads: Option<Arc<Downloads>>,
    /// When the disk is slow, data waits under HTTP/2's flow control rather than in the heap.
    pub(crate) disk_turns: Semaphore,
    /// The queue of actions whose inputs the store has no room to hold yet.
    pub(crate) room_turns: Mutex<()>,
    pub(crate) waiters: Waiters,
    pub(crate) labels: Labels,
    /// Ends the streams that could otherwise stay open for hours.
    pub(crate) stopping: CancellationToken,
}

impl Deref for Service {
    type Target = Shared;

    fn deref(&self) -> &Shared {
        &self.0
    }
}

impl Service {
    /// The connection that a call came on.
    pub(crate) fn connection<'a, T>(&'a self, call: &'a Request<T>) -> &'a Connection {
        call.extensions().get().unwrap_or(&self.own_connection)
    }
}

impl Config {
    /// Checks a request's instance, and reads its `digest_function` field.
    pub(crate) fn function(&self, instance: &str, field: i32) -> Result<DigestFunction, Status> {
        instance::check(instance)?;
        if field == 0 && self.blake3_instances.iter().any(|name| name == instance) {
            return Ok(DigestFunction::Blake3);
        }
        Ok(DigestFunction::from_proto(field)?)
    }
}
