//! Starting and stopping a gateway.

use std::io;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::{Stream, stream};
use headrace_access::{Acceptor, Access, Listener};
use headrace_cas::proto::asset::fetch_server::FetchServer;
use headrace_cas::proto::asset::push_server::PushServer;
use headrace_cas::proto::bytestream::byte_stream_server::ByteStreamServer;
use headrace_cas::proto::longrunning::operations_server::OperationsServer;
use headrace_cas::proto::reapi::action_cache_server::ActionCacheServer;
use headrace_cas::proto::reapi::capabilities_server::CapabilitiesServer;
use headrace_cas::proto::reapi::content_addressable_storage_server::ContentAddressableStorageServer;
use headrace_cas::proto::reapi::execution_server::ExecutionServer;
use headrace_cas::store::Bucket;
use headrace_cas::{Cas, MAX_MESSAGE_BYTES, RetryPolicy, Store, blocking};
use headrace_client::Client;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tonic::server::NamedService;
use tonic::service::Routes;
use tonic::transport::Server;
use tonic_health::ServingStatus;
use tonic_health::server::HealthReporter;

use crate::Config;
use crate::asset::Downloads;
use crate::auth::AuthService;
use crate::memory::{Connection, Memory, MemoryService, MeteredStream, SpoolFolder};
use crate::service::{Service, Shared};

const DESCRIPTORS: &[u8] = include_bytes!("../descriptors/reapi.binpb");
const PING_INTERVAL: Duration = Duration::from_secs(30);
const DRAIN_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_WRITES_AT_THE_DISK: usize = 16;
/// Some clients keep a stream open for each action of a build, all on one connection.
const MAX_STREAMS_PER_CONNECTION: u32 = 1 << 16;

/// Why a gateway could not start or go on.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A setting is out of range.
    #[error("gateway.{key} {fault}")]
    Config {
        /// The key in the `[gateway]` table.
        key: &'static str,
        /// What is wrong with its value.
        fault: String,
    },
    /// The store's folder cannot be used.
    #[error("cannot open the blob store in {}: {cause}", folder.display())]
    Store {
        /// The folder.
        folder: PathBuf,
        /// What went wrong.
        cause: headrace_cas::Error,
    },
    /// The bucket cannot be used.
    #[error("cannot use the bucket at {url}: {cause}")]
    Bucket {
        /// The bucket's URL.
        url: String,
        /// What went wrong.
        cause: String,
    },
    /// The address cannot be bound.
    #[error("cannot listen for gRPC on {address}: {cause}")]
    Listen {
        /// The address.
        address: SocketAddr,
        /// What the system said.
        cause: io::Error,
    },
    /// The gRPC server stopped by itself.
    #[error("the gRPC server failed: {0}")]
    Serve(String),
}

/// A gateway that has its address and its store. Connections wait until it [serves](Self::serve).
#[derive(Debug)]
pub struct Gateway {
    listener: TcpListener,
    local_addr: SocketAddr,
    store: Store,
    folder: Arc<Path>,
    memory: Memory,
    activity: crate::Activity,
    downloads: Option<Arc<Downloads>>,
    config: Config,
    access: Access,
}

impl Gateway {
    /// Binds `address`, opens or makes the store in `folder`, and checks the config's bucket.
    pub async fn bind(
        address: SocketAddr,
        folder: impl AsRef<Path>,
        config: Config,
    ) -> Result<Self, Error> {
        config.validate()?;
        Self::open(Self::listen(address).await?, folder, config).await
    }

    /// The first half of [`bind`](Self::bind). From now on, connections wait and are not refused.
    pub async fn listen(address: SocketAddr) -> Result<std::net::TcpListener, Error> {
        let socket = TcpListener::bind(address).await.and_then(TcpListener::into_std);
        socket.map_err(|cause| Error::Listen { address, cause })
    }

    /// The second half of [`bind`](Self::bind), for a socket that listens already.
    pub async fn open(
        socket: std::net::TcpListener,
        folder: impl AsRef<Path>,
        config: Config,
    ) -> Result<Self, Error> {
        config.validate()?;
        let unusable = |cause: io::Error| Error::Serve(format!("its socket is unusable: {cause}"));
        let local_addr = socket.local_addr().map_err(unusable)?;
        socket.set_nonblocking(true).map_err(unusable)?;
        let listener = TcpListener::from_std(socket).map_err(unusable)?;
        let (path, max_bytes) = (folder.as_ref().to_owned(), config.max_store_size);
        let mut store = blocking(move || Store::open(path, max_bytes.map(|size| size.as_u64())))
            .await
            .map_err(|cause| Error::Store { folder: folder.as_ref().into(), cause })?;
        if let Some(s3) = &config.s3 {
            store = store.with_bucket(crate::s3::open(s3).await?);
        }
        let memory = Memory::within(config.max_memory.as_u64());
        Ok(Self {
            listener,
            local_addr,
            store,
            folder: folder.as_ref().into(),
            activity: crate::Activity::new(),
            downloads: Downloads::new(&config.fetch, &memory).await?,
            memory,
            config,
            access: Access::default(),
        })
    }

    /// Sets who may call, and the certificate for TLS. Anyone, without TLS, by default.
    #[must_use]
    pub fn with_access(self, access: Access) -> Self {
        Self { access, ..self }
    }

    /// Shares a bucket of any kind of object store, in place of one that the config names.
    pub fn with_bucket(self, bucket: Arc<Bucket>) -> Self {
        Self { store: self.store.with_bucket(bucket), ..self }
    }

    /// The address, with the port that the system chose for port 0.
    pub fn local_addr(&self) -> SocketAddr {
        self.local_addr
    }

    /// The store, whose [usage](Store::usage) suits metrics.
    pub fn store(&self) -> &Store {
        &self.store
    }

    /// The memory budget, for other fronts on the same store to reserve from.
    pub fn memory(&self) -> Memory {
        self.memory.for_client()
    }

    /// Its counts and its recent builds, which can be read while it serves.
    pub fn activity(&self) -> crate::Activity {
        self.activity.clone()
    }

    /// The store without gRPC, for an executor in this process. It outlives the gateway.
    pub fn cas(&self) -> Cas {
        Cas::new(self.store.clone(), RetryPolicy::new(Duration::from_mins(5), 1))
    }

    /// Serves until `stop` is ready, then gives calls in progress up to 5 s. Streams that follow
    /// an operation end at once with UNAVAILABLE; the operation goes on, and clients reattach.
    pub async fn serve(self, engine: Client, stop: impl Future<Output = ()>) -> Result<(), Error> {
        let spool_folder = SpoolFolder { store: self.store.clone(), path: self.folder.clone() };
        let service = Service(Arc::new(Shared {
            cas: self.cas(),
            config: self.config,
            store: self.store,
            engine,
            activity: self.activity,
            uploads: Default::default(),
            own_connection: Connection::new(&self.memory),
            spool_folder: spool_folder.clone(),
            downloads: self.downloads,
            small_writes: Default::default(),
            disk_turns: Semaphore::new(MAX_WRITES_AT_THE_DISK),
            room_turns: Default::default(),
            waiters: Default::default(),
            labels: Default::default(),
            stopping: Default::default(),
        }));
        let _stop_if_dropped = service.stopping.drop_guard_ref();
        let (health, routes) = routes(&service).await?;
        let acceptor = Acceptor::new(self.listener, self.access.clone(), Listener::Grpc);
        let (incoming, window_bytes) = (accept(acceptor, &self.memory), self.memory.window_bytes());
        let routes = MemoryService { spool_folder, inner: routes.prepare() };
        let auth = AuthService { access: self.access, routes };
        let mut server = pin!(
            Server::builder()
                .http2_keepalive_interval(Some(PING_INTERVAL))
                .http2_keepalive_timeout(Some(PING_INTERVAL))
                .initial_stream_window_size((window_bytes / 2).min(2 << 20))
                .initial_connection_window_size(window_bytes)
                // Each upload's buffer grows to twice a frame, and stays so.
                .max_frame_size(16 << 10)
                .max_concurrent_streams(MAX_STREAMS_PER_CONNECTION)
                // An interrupted build cancels all of its calls at once.
                .http2_max_pending_accept_reset_streams(Some(MAX_STREAMS_PER_CONNECTION as usize))
                .serve_with_incoming_shutdown(auth, incoming, service.stopping.cancelled())
        );
        let failed = |cause: tonic::transport::Error| Error::Serve(cause.to_string());
        tokio::select! {
            ended = &mut server => return ended.map_err(failed),
            () = keep_house(&service, health) => {}
            never = service.store.maintain_bucket() => match never {},
            () = stop => {}
        }
        service.stopping.cancel();
        tokio::time::timeout(DRAIN_TIMEOUT, server).await.unwrap_or(Ok(())).map_err(failed)
    }
}

async fn routes(service: &Service) -> Result<(HealthReporter, Routes), Error> {
    let (health, health_service) = tonic_health::server::health_reporter();
    health.set_service_status(CapabilitiesServer::<Service>::NAME, ServingStatus::Serving).await;
    report(&health, service.engine.is_connected(), true).await;
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    let broken = |cause: tonic_reflection::server::Error| Error::Serve(cause.to_string());
    let storage = ContentAddressableStorageServer::new(service.clone());
    let (results, bytes) =
        (ActionCacheServer::new(service.clone()), ByteStreamServer::new(service.clone()));
    let routes = Routes::new(CapabilitiesServer::new(service.clone()))
        .add_service(storage.max_decoding_message_size(MAX_MESSAGE_BYTES))
        .add_service(results.max_decoding_message_size(MAX_MESSAGE_BYTES))
        .add_service(bytes.max_decoding_message_size(MAX_MESSAGE_BYTES))
        .add_service(ExecutionServer::new(service.clone()))
        .add_service(OperationsServer::new(service.clone()))
        .add_service(FetchServer::new(service.clone()))
        .add_service(PushServer::new(service.clone()))
        .add_service(health_service)
        .add_service(reflection().build_v1().map_err(broken)?)
        .add_service(reflection().build_v1alpha().map_err(broken)?);
    Ok((health, routes))
}

/// The empty name stands for the whole server, whose cache goes on without the engine.
async fn report(health: &HealthReporter, has_engine: bool, has_store: bool) {
    for (name, serves) in [
        ("", has_store),
        (ContentAddressableStorageServer::<Service>::NAME, has_store),
        (ActionCacheServer::<Service>::NAME, has_store),
        (ByteStreamServer::<Service>::NAME, has_store),
        (FetchServer::<Service>::NAME, has_store),
        (PushServer::<Service>::NAME, has_store),
        (ExecutionServer::<Service>::NAME, has_engine && has_store),
        (OperationsServer::<Service>::NAME, has_engine),
    ] {
        let status = if serves { ServingStatus::Serving } else { ServingStatus::NotServing };
        health.set_service_status(name, status).await;
    }
}

/// Never returns.
async fn keep_house(service: &Service, health: HealthReporter) {
    let mut reported = None;
    loop {
        let state = (service.engine.is_connected(), service.store.bucket_failure().is_none());
        if reported.replace(state) != Some(state) {
            report(&health, state.0, state.1).await;
        }
        service.uploads.sweep(Instant::now(), service.store.usage().max_bytes);
        tokio::time::sleep(Duration::from_millis(500)).await;
    }
}

fn accept(acceptor: Acceptor, memory: &Memory) -> impl Stream<Item = io::Result<MeteredStream>> {
    stream::unfold(acceptor, move |mut acceptor| async move {
        let socket = acceptor.accept().await.0;
        Some((Ok(MeteredStream(socket, Connection::new(memory))), acceptor))
    })
}
