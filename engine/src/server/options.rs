//! What an engine is started with.

use std::fmt;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;

use headrace_access::Access;

use crate::cluster::Cluster;
use crate::policy::Policy;
use crate::storage::SyncMode;

pub(super) type ReadPolicy = Arc<dyn Fn() -> Result<Policy, String> + Send + Sync>;

/// The settings of an [`Engine`](super::Engine).
#[derive(Clone)]
#[must_use]
pub struct Options {
    pub(super) data: PathBuf,
    pub(super) listen: SocketAddr,
    pub(super) sync: SyncMode,
    pub(super) policy: Policy,
    pub(super) read_policy: Option<ReadPolicy>,
    pub(super) max_connections: usize,
    pub(super) access: Access,
    pub(super) cluster: Option<Cluster>,
}

impl Options {
    /// The defaults, with the log and snapshots in the folder `data`, which is made if need be.
    pub fn new(data: impl Into<PathBuf>) -> Self {
        Self {
            data: data.into(),
            listen: (Ipv4Addr::LOCALHOST, 7420).into(),
            sync: SyncMode::default(),
            policy: Policy::default(),
            read_policy: None,
            max_connections: 50_000,
            access: Access::default(),
            cluster: None,
        }
    }

    /// The address to serve on; `127.0.0.1:7420` by default. Port 0 picks a free one.
    pub fn listen(self, listen: SocketAddr) -> Self {
        Self { listen, ..self }
    }

    /// When the log is synced; before every reply by default.
    pub fn sync(self, sync: SyncMode) -> Self {
        Self { sync, ..self }
    }

    /// The routes, queues and tuning to start with.
    pub fn policy(self, policy: Policy) -> Self {
        Self { policy, ..self }
    }

    /// How a reload gets its policy. `read_policy` runs off the engine's loop, so it may read
    /// files; its error text goes to whoever asked. Without it, a reload is refused.
    pub fn on_reload(
        self,
        read_policy: impl Fn() -> Result<Policy, String> + Send + Sync + 'static,
    ) -> Self {
        Self { read_policy: Some(Arc::new(read_policy)), ..self }
    }

    /// Who may connect and do what, and the certificate for TLS. Anyone, without TLS, by default.
    /// After an [`Access::reload`] the engine closes the connections whose tokens have changed.
    pub fn access(self, access: Access) -> Self {
        Self { access, ..self }
    }

    /// Replicates the log among the members of a cluster. By default the engine runs alone.
    pub fn cluster(self, cluster: Cluster) -> Self {
        Self { cluster: Some(cluster), ..self }
    }

    /// Most open connections; 50,000 by default, and always somewhat fewer than the process may
    /// open files. Further ones are refused with the reason.
    pub fn max_connections(self, max_connections: usize) -> Self {
        Self { max_connections, ..self }
    }
}

impl fmt::Debug for Options {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Options")
            .field("data", &self.data)
            .field("listen", &self.listen)
            .field("sync", &self.sync)
            .finish_non_exhaustive()
    }
}
