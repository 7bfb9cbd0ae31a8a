//! A server process: its components start in order, and stop in reverse on a signal or a failure.

use std::net::{SocketAddr, ToSocketAddrs};
use std::path::PathBuf;
use std::pin::Pin;
use std::sync::Arc;

use clap::Args;
use headrace_access::{Access, Listener, Scope};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use serde_json::{Map, Value};
use tokio::net::TcpListener;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::{mpsc, oneshot};
use tokio::task::{JoinHandle, spawn_blocking};

use crate::config::{Config, ConfigFlag};
use crate::error::{CliError, CliResult};
use crate::logging::LogFlags;
use crate::output::Printer;
use crate::signals::StopSignals;

/// Room for the engine's connections and the gateway's files. Children inherit the limit, and
/// some programs close every descriptor up to it.
const OPEN_FILES: u64 = 1 << 16;
/// A few more than do the store's disk work. On a busy host Tokio would start many more, when one
/// is slow to say that it is idle, and each keeps a heap of its own.
const GATEWAY_THREADS: usize = 40;
/// An engine by itself starts no child, and may hold a connection for each worker of a farm.
const ENGINE_OPEN_FILES: u64 = 1 << 20;

#[derive(Args)]
pub(super) struct ServerFlags {
    /// The data folder; an engine, a gateway and an executor may share one
    #[arg(long, env = "HEADRACE_DATA", value_name = "DIR", default_value = "headrace-data")]
    pub(super) data: PathBuf,
    #[command(flatten)]
    pub(super) config: ConfigFlag,
    /// Listen beyond loopback without tokens, though whoever connects can then run any command
    #[arg(long, env = "HEADRACE_INSECURE", value_parser = clap::builder::FalseyValueParser::new())]
    insecure: bool,
    /// A name by which HTTP clients reach this server, beside its own and any address; repeatable
    #[arg(long, env = "HEADRACE_HTTP_HOST", value_name = "NAME", value_delimiter = ',')]
    http_host: Vec<String>,
    #[command(flatten)]
    logging: LogFlags,
}

/// An address to listen on.
pub(super) fn address(text: &str) -> Result<SocketAddr, String> {
    let resolved = text.to_socket_addrs().ok().and_then(|all| all.min_by_key(SocketAddr::is_ipv6));
    resolved.ok_or_else(|| "write it as HOST:PORT, such as 127.0.0.1:7420".into())
}

pub(super) fn cannot_listen(flag: &str, cause: impl Into<CliError>) -> CliError {
    cause.into().hint(format!("stop what holds the address, or give another with {flag}"))
}

/// Resolves when a component should stop.
pub(super) type StopFuture = Pin<Box<dyn Future<Output = ()> + Send>>;

pub(super) struct ServerProcess {
    pub(super) flags: ServerFlags,
    pub(super) config: Config,
    scope: Scope,
    /// Loaded for the first listener.
    access: Option<Access>,
    /// Open until the process ends. Build tools soon give up on an address that refuses them, but
    /// wait on one that is slow to answer.
    pub(super) grpc_socket: Option<std::net::TcpListener>,
    /// How the process reaches its engine.
    pub(super) connection: Option<headrace_client::Options>,
    /// What HTTP reports on. SIGHUP reloads the engine.
    pub(super) components: headrace_http::Components,
    /// What to print once every component serves: a JSON key, its value, and a line for people.
    startup_info: Vec<(&'static str, String, String)>,
    tasks: Vec<(oneshot::Sender<()>, JoinHandle<CliResult>)>,
    component_ended: mpsc::UnboundedSender<()>,
}

/// Runs the components that `start` adds until a signal comes or one of them ends.
pub(super) fn run(
    flags: ServerFlags,
    scope: Scope,
    http: Option<SocketAddr>,
    out: Printer,
    start: impl AsyncFnOnce(&mut ServerProcess) -> CliResult,
) -> CliResult {
    flags.logging.start(out.json);
    raise_open_files(if scope == Scope::Engine { ENGINE_OPEN_FILES } else { OPEN_FILES });
    let mut runtime = tokio::runtime::Builder::new_multi_thread();
    if scope == Scope::Gateway {
        runtime.max_blocking_threads(GATEWAY_THREADS);
    }
    let runtime = runtime.enable_all().build()?;
    let outcome = runtime.block_on(async {
        let (mut signals, hangups) = (StopSignals::listen()?, signal(SignalKind::hangup())?);
        let (component_ended, mut endings) = mpsc::unbounded_channel();
        let config = flags.config.load()?;
        let (startup_info, tasks) = (Vec::new(), Vec::new());
        let mut process = ServerProcess {
            flags,
            config,
            scope,
            access: None,
            grpc_socket: None,
            connection: None,
            components: Default::default(),
            startup_info,
            tasks,
            component_ended,
        };
        let started = process.start(http, start).await;
        if started.is_ok() {
            process.print_startup_info(out);
            tokio::select! {
                () = signals.next() => tracing::info!("stopping; signal again to stop at once"),
                _ = endings.recv() => {}
                () = reload_on(hangups, process.reload()) => {}
            }
        }
        tokio::select! {
            stopped = process.stop() => started.and(stopped),
            () = signals.next() => Ok(()),
        }
    });
    runtime.shutdown_background();
    outcome
}

impl ServerProcess {
    /// Runs a component in the background.
    pub(super) fn add<F>(&mut self, component: impl FnOnce(StopFuture) -> F)
    where
        F: Future<Output = CliResult> + Send + 'static,
    {
        let (stop, stopped) = oneshot::channel();
        let (component, ended) =
            (component(Box::pin(async { _ = stopped.await })), self.component_ended.clone());
        let task = tokio::spawn(async move {
            // The inner task turns a panic into an ending.
            let outcome = tokio::spawn(component).await;
            _ = ended.send(());
            outcome?
        });
        self.tasks.push((stop, task));
    }

    /// The tokens and certificates that every listener of the process shares.
    pub(super) fn access(&mut self) -> CliResult<Access> {
        let access = self.access.take().map_or_else(|| self.config.load_access(self.scope), Ok)?;
        Ok(self.access.insert(access).clone())
    }

    /// Refuses an address that other machines could reach with no authentication.
    pub(super) fn check_listen_address(
        &mut self,
        listener: Listener,
        flag: &str,
        address: SocketAddr,
    ) -> CliResult<SocketAddr> {
        let access = self.access()?;
        match access.check_address(listener, address) {
            Err(open) if !self.flags.insecure => Err(CliError::new(format!("{flag} {open}"))
                .hint("add a [[token]] to the config, or on a network that you trust, --insecure")),
            _ => {
                let reachable = Access::default().check_address(listener, address).is_err();
                if reachable && access.has_tokens() && access.server_tls(listener).is_none() {
                    tracing::warn!("without a [tls] table, tokens reach {address} in the clear");
                }
                Ok(address)
            }
        }
    }

    pub(super) fn listening(&mut self, listener: &'static str, address: SocketAddr) {
        self.add_startup_info(
            listener,
            address.to_string(),
            format!("{listener} listening on {address}"),
        );
    }

    pub(super) fn add_startup_info(&mut self, key: &'static str, value: String, line: String) {
        self.startup_info.push((key, value, line));
    }

    async fn start(
        &mut self,
        http: Option<SocketAddr>,
        start: impl AsyncFnOnce(&mut Self) -> CliResult,
    ) -> CliResult {
        let Some(address) = http else { return start(self).await };
        let listener =
            TcpListener::bind(self.check_listen_address(Listener::Http, "--http", address)?)
                .await
                .map_err(|cause| {
                    cannot_listen(
                        "--http",
                        CliError::new(format!("cannot listen on {address}: {cause}")),
                    )
                })?;
        self.listening("http", listener.local_addr()?);
        let s = if self.config.access.tls.is_some() { "s" } else { "" };
        let url = format!("http{s}://{}/", crate::host::reachable(listener.local_addr()?));
        start(self).await?;
        if self.components.has_api() {
            self.add_startup_info("dashboard", url.clone(), format!("Dashboard: {url}"));
        }
        let connection = self.connection.clone().expect("every part names its engine");
        let mut config = headrace_http::Config::new(self.access()?, connection);
        config.host_names = [&self.flags.http_host[..], &[crate::host::name()]].concat();
        Ok(headrace_http::start(listener.into_std()?, config, self.components.clone())?)
    }

    /// An engine reloads its rules, tokens and certificates, and another server the last two.
    fn reload(&self) -> ReloadFn {
        match (
            self.components.engine.clone(),
            self.access.clone(),
            self.flags.config.path_to_reload(),
        ) {
            (Some(engine), ..) => Arc::new(move || engine.reload().map(drop)),
            (_, Some(access), Some(path)) => {
                Arc::new(move || Config::reload(&path, &access).map(drop))
            }
            _ => Arc::new(|| Err("this server has nothing to reload; restart it instead".into())),
        }
    }

    /// A server goes on if nobody reads its standard output.
    fn print_startup_info(&self, out: Printer) {
        if out.json {
            let startup_info =
                self.startup_info.iter().map(|(key, value, _)| ((*key).into(), (&**value).into()));
            _ = out.record(startup_info.collect::<Map<_, _>>().into());
            return;
        }
        for line in self.startup_info.iter().map(|(.., line)| &**line).chain(["Headrace is ready."])
        {
            _ = out.line(Value::Null, line);
        }
    }

    /// Gives the failure of the component that started first, which the others depend on.
    async fn stop(self) -> CliResult {
        self.components.stopping.store(true, std::sync::atomic::Ordering::Relaxed);
        let mut outcome = Ok(());
        for (stop, task) in self.tasks.into_iter().rev() {
            drop(stop);
            outcome = task.await?.and(outcome);
        }
        outcome
    }
}

type ReloadFn = Arc<dyn Fn() -> Result<(), String> + Send + Sync>;

/// Never returns.
async fn reload_on(mut hangups: Signal, reload: ReloadFn) {
    loop {
        hangups.recv().await;
        let reload = reload.clone();
        match spawn_blocking(move || reload()).await.unwrap_or_else(|e| Err(e.to_string())) {
            Ok(()) => tracing::info!("reloaded on SIGHUP"),
            Err(cause) => tracing::error!(cause, "SIGHUP left the old rules in force"),
        }
    }
}

fn raise_open_files(files: u64) {
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    let wanted = maximum.map_or(files, |maximum| maximum.min(files));
    if current.is_some_and(|current| current < wanted)
        && let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: Some(wanted), maximum })
    {
        tracing::warn!(%error, "cannot raise the limit on open files");
    }
}
