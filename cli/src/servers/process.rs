//! A server process: its parts start in order, and stop in reverse on a signal or a failure.

use std::net::{SocketAddr, ToSocketAddrs};
use std::path::PathBuf;
use std::pin::Pin;
use std::sync::Arc;

use clap::Args;
use headrace_access::{Access, Listener};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use serde_json::{Map, Value};
use tokio::net::TcpListener;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::{mpsc, oneshot};
use tokio::task::{JoinHandle, spawn_blocking};

use crate::config::{Config, ConfigFlag};
use crate::failure::{Failure, Outcome};
use crate::logging::Logging;
use crate::output::Printer;
use crate::signals::StopSignals;

/// Room for the engine's connections and the gateway's files. Children inherit the limit, and
/// some programs close every descriptor up to it.
const OPEN_FILES: u64 = 1 << 16;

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
    logging: Logging,
}

/// An address to listen on.
pub(super) fn address(text: &str) -> Result<SocketAddr, String> {
    let resolved = text.to_socket_addrs().ok().and_then(|all| all.min_by_key(SocketAddr::is_ipv6));
    resolved.ok_or_else(|| "write it as HOST:PORT, such as 127.0.0.1:7420".into())
}

pub(super) fn cannot_listen(flag: &str, cause: impl Into<Failure>) -> Failure {
    cause.into().hint(format!("stop what holds the address, or give another with {flag}"))
}

/// Resolves when a part should stop.
pub(super) type Stop = Pin<Box<dyn Future<Output = ()> + Send>>;

pub(super) struct Process {
    pub(super) flags: ServerFlags,
    pub(super) config: Config,
    /// Loaded for the first listener.
    access: Option<Access>,
    /// How the process reaches its engine.
    pub(super) connection: Option<headrace_client::Options>,
    /// What HTTP reports on. SIGHUP reloads the engine.
    pub(super) running: headrace_http::Parts,
    /// What to print once every part serves: a JSON key, its value, and a line for people.
    facts: Vec<(&'static str, String, String)>,
    parts: Vec<(oneshot::Sender<()>, JoinHandle<Outcome>)>,
    part_ended: mpsc::UnboundedSender<()>,
}

/// Runs the parts that `start` adds until a signal comes or one of them ends.
pub(super) fn run(
    flags: ServerFlags,
    http: Option<SocketAddr>,
    out: Printer,
    start: impl AsyncFnOnce(&mut Process) -> Outcome,
) -> Outcome {
    flags.logging.start(out.json);
    raise_open_files();
    let runtime = tokio::runtime::Builder::new_multi_thread().enable_all().build()?;
    let outcome = runtime.block_on(async {
        let (mut signals, hangups) = (StopSignals::listen()?, signal(SignalKind::hangup())?);
        let (part_ended, mut endings) = mpsc::unbounded_channel();
        let config = flags.config.load()?;
        let (facts, parts) = (Vec::new(), Vec::new());
        let mut process = Process {
            flags,
            config,
            access: None,
            connection: None,
            running: Default::default(),
            facts,
            parts,
            part_ended,
        };
        let started = process.start(http, start).await;
        if started.is_ok() {
            process.announce(out);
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

impl Process {
    /// Runs a part in the background.
    pub(super) fn add<F>(&mut self, part: impl FnOnce(Stop) -> F)
    where
        F: Future<Output = Outcome> + Send + 'static,
    {
        let (stop, stopped) = oneshot::channel();
        let (part, ended) = (part(Box::pin(async { _ = stopped.await })), self.part_ended.clone());
        let task = tokio::spawn(async move {
            // The inner task turns a panic into an ending.
            let outcome = tokio::spawn(part).await;
            _ = ended.send(());
            outcome?
        });
        self.parts.push((stop, task));
    }

    /// The tokens and certificates that every listener of the process shares.
    pub(super) fn access(&mut self) -> Outcome<Access> {
        let access = self.access.take().map_or_else(|| self.config.load_access(), Ok)?;
        Ok(self.access.insert(access).clone())
    }

    /// Refuses an address that other machines could reach with no authentication.
    pub(super) fn guard(
        &mut self,
        listener: Listener,
        flag: &str,
        address: SocketAddr,
    ) -> Outcome<SocketAddr> {
        let access = self.access()?;
        match access.check_address(listener, address) {
            Err(open) if !self.flags.insecure => Err(Failure::new(format!("{flag} {open}"))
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
        self.tell(listener, address.to_string(), format!("{listener} listening on {address}"));
    }

    pub(super) fn tell(&mut self, key: &'static str, value: String, line: String) {
        self.facts.push((key, value, line));
    }

    async fn start(
        &mut self,
        http: Option<SocketAddr>,
        start: impl AsyncFnOnce(&mut Self) -> Outcome,
    ) -> Outcome {
        let Some(address) = http else { return start(self).await };
        let listener = TcpListener::bind(self.guard(Listener::Http, "--http", address)?)
            .await
            .map_err(|cause| {
                cannot_listen(
                    "--http",
                    Failure::new(format!("cannot listen on {address}: {cause}")),
                )
            })?;
        self.listening("http", listener.local_addr()?);
        let s = if self.config.access.tls.is_some() { "s" } else { "" };
        let url = format!("http{s}://{}/", crate::host::reachable(listener.local_addr()?));
        start(self).await?;
        if self.running.has_api() {
            self.tell("dashboard", url.clone(), format!("Dashboard: {url}"));
        }
        let connection = self.connection.clone().expect("every part names its engine");
        let mut config = headrace_http::Config::new(self.access()?, connection);
        config.host_names = [&self.flags.http_host[..], &[crate::host::name()]].concat();
        Ok(headrace_http::start(listener.into_std()?, config, self.running.clone())?)
    }

    /// An engine reloads its rules, tokens and certificates, and another server the last two.
    fn reload(&self) -> Reload {
        match (self.running.engine.clone(), self.access.clone(), self.flags.config.path_to_reload())
        {
            (Some(engine), ..) => Arc::new(move || engine.reload().map(drop)),
            (_, Some(access), Some(path)) => {
                Arc::new(move || Config::reload(&path, &access).map(drop))
            }
            _ => Arc::new(|| Err("this server has nothing to reload; restart it instead".into())),
        }
    }

    /// A server goes on if nobody reads its standard output.
    fn announce(&self, out: Printer) {
        if out.json {
            let facts = self.facts.iter().map(|(key, value, _)| ((*key).into(), (&**value).into()));
            _ = out.record(facts.collect::<Map<_, _>>().into());
            return;
        }
        for line in self.facts.iter().map(|(.., line)| &**line).chain(["Headrace is ready."]) {
            _ = out.line(Value::Null, line);
        }
    }

    /// Gives the failure of the part that started first, which the others depend on.
    async fn stop(self) -> Outcome {
        self.running.stopping.store(true, std::sync::atomic::Ordering::Relaxed);
        let mut outcome = Ok(());
        for (stop, task) in self.parts.into_iter().rev() {
            drop(stop);
            outcome = task.await?.and(outcome);
        }
        outcome
    }
}

type Reload = Arc<dyn Fn() -> Result<(), String> + Send + Sync>;

/// Never returns.
async fn reload_on(mut hangups: Signal, reload: Reload) {
    loop {
        hangups.recv().await;
        let reload = reload.clone();
        match spawn_blocking(move || reload()).await.unwrap_or_else(|e| Err(e.to_string())) {
            Ok(()) => tracing::info!("reloaded on SIGHUP"),
            Err(cause) => tracing::error!(cause, "SIGHUP left the old rules in force"),
        }
    }
}

fn raise_open_files() {
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    let wanted = maximum.map_or(OPEN_FILES, |maximum| maximum.min(OPEN_FILES));
    if current.is_some_and(|current| current < wanted)
        && let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: Some(wanted), maximum })
    {
        tracing::warn!(%error, "cannot raise the limit on open files");
    }
}
