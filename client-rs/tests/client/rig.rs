//! An engine behind a proxy, and the small steps that tests share.

use std::time::Duration;

use headrace_client::{Claim, Claimed, Client, JobInfo, JobSpec, Options, WorkerSpec};
use headrace_engine::Engine;
use tempfile::TempDir;

use crate::proxy::Proxy;

pub(crate) const HOUR: Duration = Duration::from_secs(3600);
/// A deadline that is meant to pass.
pub(crate) const BRIEF: Duration = Duration::from_millis(50);

/// Fails the test if `work` hangs.
pub(crate) async fn soon<T>(work: impl Future<Output = T>) -> T {
    tokio::time::timeout(Duration::from_secs(120), work).await.expect("it should have happened")
}

pub(crate) fn job(id: &str) -> JobSpec {
    JobSpec::default().id(id).queue("q")
}

pub(crate) fn worker() -> WorkerSpec {
    WorkerSpec::default().name("w").queue("q")
}

pub(crate) fn claim() -> Claim {
    Claim::default().worker(worker()).ttl(HOUR)
}

/// Options under which a slow machine causes no timeout and no reconnect.
pub(crate) fn patient(address: &str) -> Options {
    Options::new(address).timeout(HOUR).connect_timeout(HOUR).ping_timeout(HOUR)
}

pub(crate) struct Rig {
    engine: Option<Engine>,
    folder: TempDir,
    pub(crate) proxy: Proxy,
    /// Reaches the engine by a route of its own, which only a restart disturbs.
    pub(crate) observer: Client,
    observer_route: Proxy,
}

impl Rig {
    pub(crate) async fn start() -> Self {
        let (proxy, observer_route) = (Proxy::start().await, Proxy::start().await);
        let observer = patient(&observer_route.address).connect_lazy().unwrap();
        let folder = tempfile::tempdir().unwrap();
        let mut rig = Self { engine: None, folder, proxy, observer, observer_route };
        rig.start_engine();
        rig
    }

    pub(crate) async fn with_client() -> (Self, Client) {
        let rig = Self::start().await;
        let client = rig.options().connect().await.unwrap();
        (rig, client)
    }

    pub(crate) fn options(&self) -> Options {
        patient(&self.proxy.address)
    }

    pub(crate) fn start_engine(&mut self) {
        let options = headrace_engine::Options::new(self.folder.path());
        let engine = Engine::start(options.listen("127.0.0.1:0".parse().unwrap())).unwrap();
        self.proxy.route(Some(engine.local_addr()));
        self.observer_route.route(Some(engine.local_addr()));
        self.engine = Some(engine);
    }

    pub(crate) fn stop_engine(&mut self) {
        self.proxy.route(None);
        self.observer_route.route(None);
        self.engine = None;
    }

    pub(crate) fn restart_engine(&mut self) {
        self.stop_engine();
        self.start_engine();
    }

    pub(crate) fn mend_route(&self) {
        self.proxy.route(self.engine.as_ref().map(Engine::local_addr));
    }

    pub(crate) async fn enqueue(&self, id: &str) {
        self.observer.enqueue(job(id)).await.unwrap();
    }

    /// A new job, leased to `client`.
    pub(crate) async fn lease(&self, client: &Client, id: &str, ttl: Duration) -> Claimed {
        self.enqueue(id).await;
        client.claim(&claim().id(id).ttl(ttl)).await.unwrap().remove(0)
    }

    pub(crate) async fn until_job(&self, id: &str, is: impl Fn(&JobInfo) -> bool) -> JobInfo {
        let mut watch = self.observer.watch(id).await.unwrap();
        loop {
            let job = soon(watch.next()).await.unwrap().expect("the job ended otherwise");
            if is(&job) {
                return job;
            }
        }
    }
}
