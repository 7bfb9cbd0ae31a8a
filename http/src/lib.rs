//! What a Headrace server serves over HTTP: the JSON API, the dashboard, the HTTP cache, metrics
//! and health.
//!
//! [`start`] serves them for the [`Components`] that run in this process. [`views`] and [`rates`] are
//! public so that other front ends show the same fields and figures as the API.

mod access;
mod api;
mod assets;
mod browser;
mod cache;
mod error;
mod health;
mod history;
mod list_cache;
mod listener;
mod metrics;
pub mod rates;
mod request;
mod routes;
mod unknown_tokens;
pub mod views;

use std::io;
use std::net::TcpListener;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use headrace_access::{Acceptor, Access, Listener};
use headrace_cas::{Cas, Store};
use headrace_client::{Options, QueueStats, SetInfo, WorkerInfo};

use self::access::Authorizer;
use self::cache::Cache;
use self::history::History;
use self::list_cache::ListCache;

/// A probe or a scrape must be answered even while the engine is not.
const PROBE_TIMEOUT: Duration = Duration::from_secs(3);

/// Whom the server lets in, and how it reaches the engine.
#[derive(Clone)]
#[non_exhaustive]
pub struct Config {
    /// The tokens that callers must show, and the certificate for TLS.
    pub access: Access,
    /// How to reach the engine. A caller's token takes the place of the one given here.
    pub connection: Options,
    /// The names that a server without tokens answers to, beside `localhost` and any address.
    pub host_names: Vec<String>,
}

impl Config {
    /// A config with no further host names.
    pub fn new(access: Access, connection: Options) -> Self {
        Self { access, connection, host_names: Vec::new() }
    }
}

/// The engine, gateway and executor that run in this process, for HTTP to report on.
#[derive(Clone, Default)]
#[non_exhaustive]
pub struct Components {
    /// The engine, for its health and metrics.
    pub engine: Option<headrace_engine::Handle>,
    /// The gateway, for its cache, its builds, the output of actions and its metrics.
    pub gateway: Option<GatewayHandle>,
    /// The executor, for its readiness and metrics.
    pub executor: Option<headrace_executor::Meter>,
    /// Set this once the process has begun to stop, and `/readyz` fails.
    pub stopping: Arc<AtomicBool>,
}

impl Components {
    /// Whether the API and the dashboard are served. A lone executor has only health and metrics.
    pub fn has_api(&self) -> bool {
        self.engine.is_some() || self.gateway.is_some()
    }
}

/// What HTTP reads from a gateway while that serves.
#[derive(Clone)]
pub struct GatewayHandle {
    activity: headrace_gateway::Activity,
    store: Store,
    cas: Cas,
    memory: headrace_gateway::Memory,
}

impl GatewayHandle {
    /// A handle on `gateway`.
    pub fn new(gateway: &headrace_gateway::Gateway) -> Self {
        Self {
            activity: gateway.activity(),
            store: gateway.store().clone(),
            cas: gateway.cas(),
            memory: gateway.memory(),
        }
    }
}

/// Why the server cannot start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// [`Config::connection`] is not usable.
    #[error(transparent)]
    Connection(#[from] headrace_client::Error),
    /// The runtime cannot take over the listener.
    #[error("cannot serve HTTP: {0}")]
    Listener(#[from] io::Error),
}

struct AppState {
    components: Components,
    authorizer: Authorizer,
    /// Only where a gateway runs.
    cache: Option<Arc<Cache>>,
    queues: ListCache<QueueStats>,
    workers: ListCache<WorkerInfo>,
    sets: ListCache<(SetInfo, u64)>,
    history: Mutex<History>,
    responses: metrics::ResponseCounts,
    labels: metrics::QueueLabels,
}

/// Serves in the background until the runtime ends, so that probes are answered during a drain.
///
/// Call it inside a multi-threaded Tokio runtime.
pub fn start(listener: TcpListener, config: Config, components: Components) -> Result<(), Error> {
    let Config { access, connection, host_names } = config;
    listener.set_nonblocking(true)?;
    let listener = tokio::net::TcpListener::from_std(listener)?;
    let app = Arc::new(AppState {
        authorizer: Authorizer::new(access.clone(), host_names, connection, components.has_api())?,
        cache: components
            .gateway
            .as_ref()
            .map(|it| Arc::new(Cache::new(it.store.clone(), it.activity.clone(), &it.memory))),
        components,
        queues: ListCache::default(),
        workers: ListCache::default(),
        sets: ListCache::default(),
        history: Mutex::default(),
        responses: metrics::ResponseCounts::default(),
        labels: metrics::QueueLabels::default(),
    });
    if app.components.has_api() {
        tokio::spawn(history::record(app.clone()));
    }
    listener::limit_stalls(&listener);
    let acceptor = Acceptor::new(listener, access, Listener::Http);
    tokio::spawn(listener::serve(acceptor, routes::router(&app)));
    Ok(())
}
