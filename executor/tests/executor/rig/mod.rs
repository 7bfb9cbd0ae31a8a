//! An engine, a store and executors in this process, with the test in the gateway's place.

mod action;
mod folders;
mod sleeper;
mod store;

use std::env;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use bytes::Bytes;
use headrace_cas::job::{ActionJob, read_result};
use headrace_cas::proto::reapi::{self, ActionResult, ExecuteResponse};
use headrace_cas::proto::{Code, Message};
use headrace_cas::{Cas, Digest, DigestFunction, RetryPolicy, Store};
use headrace_client::{Client, JobInfo, Options};
use headrace_engine::{Engine, SyncMode};
use headrace_executor::{Config, Error, Executor};
use tempfile::TempDir;
use tokio::runtime::Runtime;
use tokio::sync::oneshot;
use tokio::task::JoinHandle;

pub(crate) use self::action::{Action, program, sh};
pub(crate) use self::folders::{open_folder_in, visible_folder};
pub(crate) use self::sleeper::Sleeper;
pub(crate) use self::store::{Health, ObservedStore};

/// How long anything may take on a heavily loaded machine.
pub(crate) const PATIENCE: Duration = Duration::from_secs(180);
/// The settings under which whatever needs no namespace must hold.
pub(crate) const MODES: [&str; 3] =
    ["", "copy_inputs = true", "isolation = 'off'\ncgroups = false"];

#[track_caller]
pub(crate) fn eventually<T>(what: &str, mut check: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + PATIENCE;
    while Instant::now() < deadline {
        match check() {
            Some(value) => return value,
            None => std::thread::sleep(Duration::from_millis(10)),
        }
    }
    panic!("gave up waiting for {what}");
}

pub(crate) fn digest(content: &[u8]) -> Digest {
    Digest::of(DigestFunction::Sha256, content)
}

/// Dropping the sender tells the executor to stop.
type Running = (oneshot::Sender<()>, JoinHandle<Result<(), Error>>);

pub(crate) struct Rig {
    pub(crate) client: Client,
    pub(crate) cas: Cas,
    pub(crate) observed: ObservedStore,
    pub(crate) isolated: bool,
    pub(crate) runtime: Runtime,
    executors: Vec<Running>,
    engine: Option<Engine>,
    folder: TempDir,
}

impl Rig {
    /// With one executor, named `main`, under these lines of the `[executor]` table.
    pub(crate) fn new(settings: &str) -> Self {
        let mut rig = Self::bare(open_folder_in(env::temp_dir()).unwrap());
        rig.start("main", settings).unwrap();
        rig
    }

    pub(crate) fn bare(folder: TempDir) -> Self {
        let runtime =
            tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build();
        let runtime = runtime.unwrap();
        let options = headrace_engine::Options::new(folder.path().join("engine"));
        let options = options.listen("127.0.0.1:0".parse().unwrap()).sync(SyncMode::Never);
        let engine = Engine::start(options).unwrap();
        let client = runtime.block_on(Client::connect(engine.local_addr().to_string())).unwrap();
        let store = Store::open(folder.path().join("store"), Some(1 << 30)).unwrap();
        let cas = Cas::new(store.clone(), RetryPolicy::default());
        let observed =
            ObservedStore { store, health: Default::default(), reads: Default::default() };
        let (executors, engine) = (Vec::new(), Some(engine));
        Self { client, cas, observed, isolated: false, runtime, executors, engine, folder }
    }

    /// It has one slot unless the settings say otherwise.
    pub(crate) fn start(&mut self, name: &str, settings: &str) -> Result<(), Error> {
        self.start_with(name, settings, Options::new(self.address()))
    }

    pub(crate) fn start_with(
        &mut self,
        name: &str,
        settings: &str,
        engine: Options,
    ) -> Result<(), Error> {
        let mut config: Config = toml::from_str(settings).unwrap();
        config.name = Some(name.into());
        config.slots.get_or_insert(1);
        let cas = Cas::new(self.observed.clone(), RetryPolicy::new(PATIENCE, 1));
        let executor = self.runtime.block_on(async {
            Executor::start(self.path(name), config, engine.connect().await?, cas).await
        })?;
        self.isolated = executor.is_isolated();
        let (stop, stopped) = oneshot::channel();
        self.executors.push((stop, self.runtime.spawn(executor.run(async { _ = stopped.await }))));
        Ok(())
    }

    /// Tells the newest executor to stop, and gives what waits for that.
    pub(crate) fn drain(&mut self) -> impl FnOnce() + use<> {
        let (_, running) = self.executors.pop().unwrap();
        let runtime = self.runtime.handle().clone();
        move || runtime.block_on(running).unwrap().unwrap()
    }

    /// Whether the host allows what a test of the namespaces needs.
    pub(crate) fn has_namespaces(&self) -> bool {
        if !self.isolated {
            assert!(env::var_os("HEADRACE_REQUIRE_ISOLATION").is_none(), "no namespaces here");
            eprintln!("not run: this host forbids namespaces");
        }
        self.isolated
    }

    pub(crate) fn address(&self) -> String {
        self.engine.as_ref().unwrap().local_addr().to_string()
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub(crate) fn put(&self, message: &impl Message) -> Digest {
        let data = Bytes::from(message.encode_to_vec());
        self.runtime.block_on(self.cas.write(vec![(digest(&data), data.clone())])).unwrap();
        digest(&data)
    }

    /// Gives the job's id.
    pub(crate) fn submit(&self, action: Action) -> String {
        let mut blobs = Vec::new();
        let (digest, message) = action.encode(&mut blobs);
        let job = ActionJob::new(action.instance, digest, &message, action.timeout).unwrap();
        let job = job.with_inline(message.encode_to_vec().into());
        let job = job.with_inline(action.command.encode_to_vec().into());
        let job = action.job().payload(job.encode());
        self.runtime.block_on(self.cas.write(blobs)).unwrap();
        self.runtime.block_on(self.client.enqueue(job)).unwrap().id
    }

    pub(crate) fn show(&self, id: &str) -> JobInfo {
        self.runtime.block_on(self.client.show(id)).unwrap()
    }

    pub(crate) fn end_of(&self, id: &str) -> JobInfo {
        let ended = async { tokio::time::timeout(PATIENCE, self.client.wait(id)).await };
        self.runtime.block_on(ended).unwrap_or_else(|_| panic!("{:?}", self.show(id))).unwrap()
    }

    #[track_caller]
    pub(crate) fn finish(&self, id: &str) -> Done {
        let job = self.end_of(id);
        assert!(!job.result.is_empty(), "{:?}: {} {:?}", job.state, job.reason, job.history);
        let response = self.runtime.block_on(read_result(&self.cas, &job.result)).unwrap();
        let result = response.result.clone().unwrap_or_default();
        let [stdout, stderr] = [&result.stdout_digest, &result.stderr_digest].map(|digest| {
            digest.as_ref().map_or(String::new(), |_| String::from_utf8(self.blob(digest)).unwrap())
        });
        Done { job, response, result, stdout, stderr }
    }

    #[track_caller]
    pub(crate) fn run(&self, action: Action) -> Done {
        self.finish(&self.submit(action))
    }

    /// The stdout of an action that must succeed.
    #[track_caller]
    pub(crate) fn stdout(&self, action: Action) -> String {
        self.run(action).exits(0).stdout
    }

    pub(crate) fn blob(&self, digest: &Option<reapi::Digest>) -> Vec<u8> {
        let read = |function: &DigestFunction| {
            let digest = Digest::from_proto(*function, digest.as_ref().unwrap()).unwrap();
            self.runtime.block_on(self.cas.try_read(&[digest])).unwrap().pop().unwrap()
        };
        DigestFunction::ALL.iter().find_map(read).expect("the blob is in the store").into()
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.executors.drain(..).for_each(|(_, running)| running.abort());
        }
        while !self.executors.is_empty() {
            self.drain()();
        }
        let engine = self.engine.take().unwrap();
        engine.handle().stop();
        engine.wait().unwrap();
    }
}

#[derive(Debug)]
pub(crate) struct Done {
    pub(crate) job: JobInfo,
    pub(crate) response: ExecuteResponse,
    pub(crate) result: ActionResult,
    pub(crate) stdout: String,
    pub(crate) stderr: String,
}

impl Done {
    #[track_caller]
    pub(crate) fn exits(self, code: i32) -> Self {
        let Self { response, result, stdout, stderr, .. } = &self;
        assert_eq!((&response.status, result.exit_code), (&None, code), "{stdout}{stderr}");
        self
    }

    /// It ended at its first attempt, with this status.
    #[track_caller]
    pub(crate) fn fails(self, code: Code, text: &str) -> Self {
        let status = self.response.status.as_ref().unwrap_or_else(|| panic!("{self:?}"));
        assert!(status.code == code as i32 && status.message.contains(text), "{status:?}");
        assert_eq!(self.job.history.len(), 1);
        self
    }

    pub(crate) fn metadata(&self) -> &reapi::ExecutedActionMetadata {
        self.result.execution_metadata.as_ref().unwrap()
    }
}
