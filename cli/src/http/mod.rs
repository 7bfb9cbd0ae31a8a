//! What `--http` serves: the JSON API, the dashboard, metrics and health.

mod access;
mod api;
mod assets;
mod browser;
mod call;
mod error;
mod health;
pub(crate) mod history;
mod listener;
mod metrics;
mod routes;
mod survey;

use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use clap::Args;
use headrace_access::{Acceptor, Access, Listener};
use headrace_cas::{Cas, Store};
use headrace_client::{Options, QueueStats, SetInfo, WorkerInfo};
use tokio::net::TcpListener;

use self::access::Gate;
use self::history::History;
use self::survey::Survey;
use crate::failure::Outcome;

/// A probe or a scrape must be answered even while the engine is not.
const PROBE_TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Args, Clone)]
pub(crate) struct HttpFlags {
    /// A name by which HTTP clients reach this server, beside its own and any address; repeatable
    #[arg(long, env = "HEADRACE_HTTP_HOST", value_name = "NAME", value_delimiter = ',')]
    http_host: Vec<String>,
}

/// The parts of this process that HTTP reports on.
#[derive(Clone, Default)]
pub(crate) struct Parts {
    /// How the process reaches its engine.
    pub(crate) connection: Option<Options>,
    pub(crate) engine: Option<headrace_engine::Handle>,
    pub(crate) gateway: Option<GatewayPart>,
    pub(crate) executor: Option<headrace_executor::Meter>,
    /// Set once the process has begun to stop.
    pub(crate) stopping: Arc<AtomicBool>,
}

#[derive(Clone)]
pub(crate) struct GatewayPart {
    activity: headrace_gateway::Activity,
    store: Store,
    cas: Cas,
}

impl GatewayPart {
    pub(crate) fn of(gateway: &headrace_gateway::Gateway) -> Self {
        Self { activity: gateway.activity(), store: gateway.store().clone(), cas: gateway.cas() }
    }
}

impl Parts {
    /// A lone executor has no API and no dashboard.
    pub(crate) fn has_api(&self) -> bool {
        self.engine.is_some() || self.gateway.is_some()
    }
}

struct App {
    parts: Parts,
    gate: Gate,
    queues: Survey<QueueStats>,
    workers: Survey<WorkerInfo>,
    sets: Survey<(SetInfo, u64)>,
    history: Mutex<History>,
    responses: metrics::Responses,
    labels: metrics::QueueLabels,
}

/// Serves in the background until the process ends, so that probes are answered during a drain.
pub(crate) fn start(
    listener: TcpListener,
    flags: HttpFlags,
    access: Access,
    parts: Parts,
) -> Outcome {
    let connection = parts.connection.clone().expect("every part names its engine");
    let app = Arc::new(App {
        gate: Gate::new(access.clone(), flags.http_host, connection)?,
        parts,
        queues: Survey::default(),
        workers: Survey::default(),
        sets: Survey::default(),
        history: Mutex::default(),
        responses: metrics::Responses::default(),
        labels: metrics::QueueLabels::default(),
    });
    if app.parts.has_api() {
        tokio::spawn(history::keep(app.clone()));
    }
    listener::limit_stalls(&listener);
    let acceptor = Acceptor::new(listener, access, Listener::Http);
    tokio::spawn(listener::serve(acceptor, routes::router(&app)));
    Ok(())
}
