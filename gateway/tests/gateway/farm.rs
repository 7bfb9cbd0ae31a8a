//! The servers under test, and plain calls on them.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::{TryStreamExt, stream};
use headrace_access::Access;
use headrace_cas::proto::asset::fetch_client::FetchClient;
use headrace_cas::proto::asset::push_client::PushClient;
use headrace_cas::proto::bytestream::byte_stream_client::ByteStreamClient;
use headrace_cas::proto::bytestream::{ReadRequest, WriteRequest};
use headrace_cas::proto::longrunning::operations_client::OperationsClient;
use headrace_cas::proto::reapi::action_cache_client::ActionCacheClient;
use headrace_cas::proto::reapi::content_addressable_storage_client::ContentAddressableStorageClient;
use headrace_cas::proto::reapi::execution_client::ExecutionClient;
use headrace_cas::proto::{Message, reapi};
use headrace_cas::store::{Bucket, Retention};
use headrace_cas::{Cas, Digest, DigestFunction, RetryPolicy, Store};
use headrace_client::Client;
use headrace_engine::{Engine, Options};
use headrace_gateway::{Activity, Config, Gateway, Memory};
use object_store::memory::InMemory;
use object_store::throttle::ThrottledStore;
use tempfile::TempDir;
use tokio::sync::oneshot;
use tokio::task::JoinHandle;
use tonic::metadata::MetadataValue;
use tonic::transport::Channel;
use tonic::{Request, Status};

pub(crate) const PATIENCE: Duration = Duration::from_secs(60);

/// One gateway.
pub(crate) struct TestGateway {
    pub(crate) channel: Channel,
    /// Goes through gRPC, as an executor's does.
    pub(crate) cas: Cas,
    pub(crate) store: Store,
    pub(crate) address: SocketAddr,
    pub(crate) memory: Memory,
    pub(crate) activity: Activity,
    stop: oneshot::Sender<()>,
    serving: JoinHandle<Result<(), headrace_gateway::Error>>,
    _folder: TempDir,
}

/// An engine and its first gateway.
pub(crate) struct Farm {
    pub(crate) gateway: TestGateway,
    pub(crate) engine: Client,
    server: Option<Engine>,
    address: SocketAddr,
    folder: TempDir,
}

impl std::ops::Deref for Farm {
    type Target = TestGateway;

    fn deref(&self) -> &TestGateway {
        &self.gateway
    }
}

impl Farm {
    pub(crate) async fn start() -> Self {
        Self::with(|_| {}).await
    }

    pub(crate) async fn with(configure: impl FnOnce(&mut Config)) -> Self {
        let mut config = Config::default();
        configure(&mut config);
        let folder = tempfile::tempdir().unwrap();
        let server = Engine::start(Options::new(folder.path()).listen(any_port())).unwrap();
        let address = server.local_addr();
        let engine = Client::connect(address.to_string()).await.unwrap();
        let gateway = TestGateway::start(address, config, |it| it).await;
        Self { gateway, engine, server: Some(server), address, folder }
    }

    pub(crate) async fn another_gateway(&self) -> TestGateway {
        self.guarded_gateway(Access::default()).await
    }

    pub(crate) async fn guarded_gateway(&self, access: Access) -> TestGateway {
        self.guarded_gateway_with(access, Config::default()).await
    }

    pub(crate) async fn guarded_gateway_with(&self, access: Access, config: Config) -> TestGateway {
        let credentials = access.own_credentials();
        TestGateway::start_as(self.address, config, credentials, |it| it.with_access(access)).await
    }

    /// Gateways in front of one new bucket.
    pub(crate) async fn gateways_with_a_bucket(&self) -> [TestGateway; 2] {
        let objects = Arc::new(InMemory::new());
        let retention = Retention::new(Duration::from_hours(1), Duration::from_hours(1), None);
        let start = async || {
            let bucket = Bucket::open(objects.clone(), retention).await.unwrap();
            TestGateway::start(self.address, Config::default(), |it| it.with_bucket(bucket)).await
        };
        [start().await, start().await]
    }

    /// A gateway whose bucket a test can slow down.
    pub(crate) async fn gateway_with_a_slow_bucket(
        &self,
        min_retention: Duration,
    ) -> (TestGateway, Arc<ThrottledStore<InMemory>>) {
        let objects = Arc::new(ThrottledStore::new(InMemory::new(), Default::default()));
        let retention = Retention::new(min_retention, Duration::from_hours(1), None);
        let bucket = Bucket::open(objects.clone(), retention).await.unwrap();
        let gateway =
            TestGateway::start(self.address, Config::default(), |it| it.with_bucket(bucket));
        (gateway.await, objects)
    }

    pub(crate) fn stop_engine(&mut self) {
        self.server = None;
    }

    pub(crate) async fn restart_engine(&mut self, keep_data: bool) {
        self.stop_engine();
        if !keep_data {
            self.folder = tempfile::tempdir().unwrap();
        }
        // Another test's outgoing connection may hold the port for a moment.
        let options = || Options::new(self.folder.path()).listen(self.address);
        self.server = Some(eventually(async || Engine::start(options()).ok()).await);
    }
}

impl TestGateway {
    async fn start(
        engine: SocketAddr,
        config: Config,
        adjust: impl FnOnce(Gateway) -> Gateway,
    ) -> Self {
        Self::start_as(engine, config, Default::default(), adjust).await
    }

    async fn start_as(
        engine: SocketAddr,
        config: Config,
        credentials: headrace_access::Credentials,
        adjust: impl FnOnce(Gateway) -> Gateway,
    ) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let gateway = adjust(Gateway::bind(any_port(), folder.path(), config).await.unwrap());
        let (address, store) = (gateway.local_addr(), gateway.store().clone());
        let (memory, activity) = (gateway.memory(), gateway.activity());
        let engine = Client::connect(engine.to_string()).await.unwrap();
        let (stop, stopped) = oneshot::channel();
        let serving = tokio::spawn(gateway.serve(engine, async { _ = stopped.await }));
        let channel = Channel::from_shared(format!("http://{address}")).unwrap().connect_lazy();
        let retry = RetryPolicy::new(PATIENCE, 1);
        let cas = Cas::connect_as(&format!("grpc://{address}"), credentials, retry).unwrap();
        Self { channel, cas, store, address, memory, activity, stop, serving, _folder: folder }
    }

    pub(crate) async fn stop(self) {
        drop(self.stop);
        patiently(self.serving).await.unwrap().unwrap();
    }

    pub(crate) fn storage(&self) -> ContentAddressableStorageClient<Channel> {
        ContentAddressableStorageClient::new(self.channel.clone())
    }

    pub(crate) fn results(&self) -> ActionCacheClient<Channel> {
        ActionCacheClient::new(self.channel.clone())
    }

    pub(crate) fn bytes(&self) -> ByteStreamClient<Channel> {
        ByteStreamClient::new(self.channel.clone())
    }

    pub(crate) fn fetcher(&self) -> FetchClient<Channel> {
        FetchClient::new(self.channel.clone())
    }

    pub(crate) fn pusher(&self) -> PushClient<Channel> {
        PushClient::new(self.channel.clone())
    }

    pub(crate) fn execution(&self) -> ExecutionClient<Channel> {
        ExecutionClient::new(self.channel.clone())
    }

    pub(crate) fn operations(&self) -> OperationsClient<Channel> {
        OperationsClient::new(self.channel.clone())
    }

    pub(crate) async fn put(&self, data: impl Into<Vec<u8>>) -> Digest {
        let data = data.into();
        let digest = digest(&data);
        self.cas.write(vec![(digest, data.into())]).await.unwrap();
        digest
    }

    pub(crate) async fn put_message(&self, message: &impl Message) -> Digest {
        self.put(message.encode_to_vec()).await
    }

    pub(crate) async fn has(&self, digest: Digest) -> bool {
        self.cas.missing(&[digest]).await.unwrap().is_empty()
    }

    pub(crate) async fn read(
        &self,
        name: &str,
        offset: i64,
        limit: i64,
    ) -> Result<Vec<u8>, Status> {
        let request =
            ReadRequest { resource_name: name.into(), read_offset: offset, read_limit: limit };
        let chunks = self.bytes().read(request).await?.into_inner();
        patiently(chunks.map_ok(|chunk| chunk.data).try_concat()).await
    }

    pub(crate) async fn write(&self, messages: Vec<WriteRequest>) -> Result<i64, Status> {
        Ok(self.bytes().write(stream::iter(messages)).await?.into_inner().committed_size)
    }
}

/// The messages of one Write stream. A finishing one ends with an empty message, which is legal.
pub(crate) fn writes(name: &str, offset: usize, data: &[u8], finish: bool) -> Vec<WriteRequest> {
    let mut next_offset = offset as i64;
    let message = |data: &[u8]| {
        let write_offset = next_offset;
        next_offset += data.len() as i64;
        let finish_write = data.is_empty();
        WriteRequest { resource_name: String::new(), write_offset, finish_write, data: data.into() }
    };
    let mut messages: Vec<_> =
        data.chunks(16 << 10).chain(finish.then_some(&[][..])).map(message).collect();
    messages[0].resource_name = name.into();
    messages
}

fn any_port() -> SocketAddr {
    ([127, 0, 0, 1], 0).into()
}

pub(crate) fn digest(data: impl AsRef<[u8]>) -> Digest {
    Digest::of(DigestFunction::Sha256, data.as_ref())
}

pub(crate) fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut data = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut data);
    data
}

pub(crate) fn tool(name: &str, version: &str) -> reapi::RequestMetadata {
    let tool = reapi::ToolDetails { tool_name: name.into(), tool_version: version.into() };
    reapi::RequestMetadata { tool_details: Some(tool), ..Default::default() }
}

pub(crate) fn sent_by<T>(metadata: &reapi::RequestMetadata, message: T) -> Request<T> {
    let mut request = Request::new(message);
    let value = MetadataValue::from_bytes(&metadata.encode_to_vec());
    request.metadata_mut().insert_bin("build.bazel.remote.execution.v2.requestmetadata-bin", value);
    request
}

pub(crate) async fn patiently<T>(call: impl Future<Output = T>) -> T {
    tokio::time::timeout(PATIENCE, call).await.expect("it never finished")
}

pub(crate) async fn eventually<T>(mut look: impl AsyncFnMut() -> Option<T>) -> T {
    patiently(async {
        loop {
            match look().await {
                Some(found) => return found,
                None => tokio::time::sleep(Duration::from_millis(5)).await,
            }
        }
    })
    .await
}

#[track_caller]
pub(crate) fn assert_refused<T>(outcome: Result<T, Status>, code: tonic::Code, cause: &str) {
    let status = outcome.map(drop).expect_err("it was accepted");
    assert!(status.code() == code && status.message().contains(cause), "{status}");
}
