//! How a client is set up.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use headrace_wire::limits::MAX_DURATION;

use crate::session::Session;
use crate::{Client, ClientTls, ConnectError, Credentials, Error, Hook, Result};

/// The engine takes a connection that is silent for much longer than this for dead.
const MAX_PING_INTERVAL: Duration = Duration::from_secs(10);
/// Longer than a worker's claim waits, so that it needs no ping. The engine allows 30 s.
const IDLE_PING_INTERVAL: Duration = Duration::from_secs(22);
const MIN_INTERVAL: Duration = Duration::from_millis(1);

/// The settings of a [`Client`].
#[derive(Clone)]
#[must_use]
pub struct Options {
    pub(crate) addresses: Vec<String>,
    pub(crate) token: Arc<dyn Fn() -> String + Send + Sync>,
    pub(crate) tls: Option<ClientTls>,
    pub(crate) timeout: Duration,
    pub(crate) connect_timeout: Duration,
    pub(crate) ping_interval: Duration,
    /// For a client of a cluster that only waits, and has its standby connections.
    pub(crate) idle_ping_interval: Duration,
    pub(crate) ping_timeout: Duration,
    pub(crate) outage_grace: Duration,
    pub(crate) max_in_flight: usize,
    pub(crate) max_in_flight_bytes: usize,
    pub(crate) merge_requests: bool,
    pub(crate) hooks: Vec<Arc<dyn Hook>>,
}

impl Options {
    /// The defaults, for the engine at `HOST:PORT`. Several addresses, separated by commas, are
    /// tried in turn. One member of a cluster is enough to find its leader and the others.
    pub fn new(addresses: impl AsRef<str>) -> Self {
        Self {
            addresses: addresses.as_ref().split(',').map(|one| one.trim().to_owned()).collect(),
            token: Arc::new(String::new),
            tls: None,
            timeout: Duration::from_secs(30),
            connect_timeout: Duration::from_secs(10),
            ping_interval: Duration::from_secs(5),
            idle_ping_interval: IDLE_PING_INTERVAL,
            ping_timeout: Duration::from_secs(10),
            outage_grace: Duration::from_secs(30),
            max_in_flight: 4096,
            max_in_flight_bytes: 16 << 20,
            merge_requests: true,
            hooks: Vec::new(),
        }
    }

    /// The access token. None by default.
    pub fn token(self, token: impl Into<String>) -> Self {
        let token = token.into();
        self.token_from(move || token.clone())
    }

    /// Asks for the token at each connection, so that it can be rotated.
    pub fn token_from(mut self, token: impl Fn() -> String + Send + Sync + 'static) -> Self {
        self.token = Arc::new(token);
        self
    }

    /// Speaks only TLS. The engine's certificate must have the host of its address.
    pub fn tls(mut self, tls: ClientTls) -> Self {
        self.tls = Some(tls);
        self
    }

    /// Sets the [token](Self::token) and [TLS](Self::tls) at once, or unsets them.
    pub fn credentials(mut self, credentials: Credentials) -> Self {
        self.tls = credentials.tls;
        self.token(credentials.token.as_ref().map_or("", |token| token.expose()))
    }

    /// How long a request may take, reconnects included, on top of any wait that it asks for.
    /// 30 s by default.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }

    /// How long one address may take to accept and greet the client. 10 s by default.
    pub fn connect_timeout(mut self, timeout: Duration) -> Self {
        self.connect_timeout = timeout.min(MAX_DURATION);
        self
    }

    /// How long the connection may be quiet before the client pings: at most 10 s. The default is
    /// 5 s, and 22 s for a client of a cluster that only waits. A client that cannot reach enough
    /// of a cluster's followers pings at least every 0.7 s.
    pub fn ping_interval(mut self, interval: Duration) -> Self {
        self.ping_interval = interval.clamp(MIN_INTERVAL, MAX_PING_INTERVAL);
        self.idle_ping_interval = self.ping_interval;
        self
    }

    /// How long the engine may stay silent after a ping before the client reconnects. 10 s by
    /// default.
    pub fn ping_timeout(mut self, timeout: Duration) -> Self {
        self.ping_timeout = timeout.clamp(MIN_INTERVAL, MAX_DURATION);
        self
    }

    /// How long past a lease's end a [`LeaseGuard`](crate::LeaseGuard) waits for an engine that
    /// it cannot reach: this or one more ttl, whichever is longer. 30 s by default.
    pub fn outage_grace(mut self, grace: Duration) -> Self {
        self.outage_grace = grace.min(MAX_DURATION);
        self
    }

    /// Most requests sent and not yet answered; later ones wait their turn. Long polls and streams
    /// do not count. 4096 by default.
    pub fn max_in_flight(mut self, requests: usize) -> Self {
        self.max_in_flight = requests.max(1);
        self
    }

    /// Most bytes of such requests. A larger request goes alone. 16 MiB by default.
    pub fn max_in_flight_bytes(mut self, bytes: usize) -> Self {
        self.max_in_flight_bytes = bytes;
        self
    }

    /// Whether reports, renewals and a claim that are ready together share a frame. On by default.
    /// A call that takes many is one frame either way.
    #[doc(hidden)]
    pub fn merge_requests(mut self, merge: bool) -> Self {
        self.merge_requests = merge;
        self
    }

    /// Adds a hook.
    pub fn hook(mut self, hook: impl Hook) -> Self {
        self.hooks.push(Arc::new(hook));
        self
    }

    /// Connects, trying each address once. A cluster has until the
    /// [connect timeout](Self::connect_timeout) to elect a leader.
    pub async fn connect(self) -> Result<Client> {
        Ok(self.connect_detailed().await?)
    }

    /// Like [`connect`](Self::connect), with an error that also says whether TLS was the cause.
    pub async fn connect_detailed(self) -> Result<Client, ConnectError> {
        let session =
            Session::new(self).map_err(|error| ConnectError { error, tls_failed: false })?;
        let connection = session.dial(None).await?;
        Ok(Client::start(session, Some(connection)))
    }

    /// Returns at once and connects in the background, so the engine need not be up yet. Requests
    /// wait for it until their deadlines. Call it inside a Tokio runtime.
    pub fn connect_lazy(self) -> Result<Client> {
        Ok(Client::start(Session::new(self)?, None))
    }

    pub(crate) fn validate(&self) -> Result<()> {
        tokio::runtime::Handle::try_current().map_err(|error| Error::Setup(error.to_string()))?;
        self.addresses.iter().try_for_each(|address| match address.rsplit_once(':') {
            Some((host, port))
                if !host.is_empty() && !host.contains('/') && port.parse::<u16>().is_ok() =>
            {
                Ok(())
            }
            _ => Err(Error::Setup(format!("the engine address {address:?} is not HOST:PORT"))),
        })
    }
}

impl fmt::Debug for Options {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // The token must never reach a log.
        f.debug_struct("Options").field("addresses", &self.addresses).finish_non_exhaustive()
    }
}
