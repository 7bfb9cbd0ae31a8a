//! Downloading a blob into the store, once for all who wait for it.

use std::collections::HashMap;
use std::sync::Arc;

use bytesize::ByteSize;
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use headrace_cas::proto::protobuf::Timestamp;
use headrace_cas::{Digest, blocking};
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tonic::Status;
use url::Url;

use super::FetchConfig;
use super::association::{Asset, Key, Kind, References};
use super::checksum::{Checksum, Verifier};
use super::origin::{self, Body, Origins};
use super::query::Query;
use crate::Error;
use crate::memory::Memory;
use crate::service::Service;

/// Downloads that wait for one of the `max_downloads` turns.
const MAX_WAITING: usize = 512;
/// Pieces go to the disk together, once there is this much.
const SEGMENT_BYTES: usize = 256 << 10;
/// For a segment, and the buffers of the connection that it comes from.
const MEMORY_BYTES: u64 = 1 << 20;

type Outcome = Shared<BoxFuture<'static, Result<Digest, Status>>>;

#[derive(Debug)]
pub(crate) struct Downloads {
    origins: Origins,
    turns: Semaphore,
    /// All downloads count as one client of the budget.
    memory: Memory,
    unfinished: Mutex<HashMap<Key, Outcome>>,
}

impl Downloads {
    /// `None` if the config lists no host.
    pub(crate) async fn new(
        config: &FetchConfig,
        memory: &Memory,
    ) -> Result<Option<Arc<Self>>, Error> {
        if config.hosts.is_empty() {
            return Ok(None);
        }
        let (turns, config) = (Semaphore::new(config.max_downloads), config.clone());
        let origins = tokio::task::spawn_blocking(move || Origins::new(&config)).await;
        let origins = origins.map_err(|cause| Error::Serve(cause.to_string()))??;
        Ok(Some(Arc::new(Self {
            origins,
            turns,
            memory: memory.for_client(),
            unfinished: Mutex::default(),
        })))
    }

    /// Waits for the download of the query's URI at `index`, and starts it if nobody has. It goes on
    /// if the caller gives up, so a client with a short deadline gets a large file by asking again.
    pub(super) async fn join(
        self: &Arc<Self>,
        service: &Service,
        query: &Arc<Query>,
        index: usize,
        url: Url,
        oldest: Timestamp,
    ) -> Result<Digest, Status> {
        self.origins.check(&url)?;
        let key = Key::of_uri(Kind::Download, query, index);
        let outcome = {
            let mut unfinished = self.unfinished.lock();
            let is_full = unfinished.len() >= service.config.fetch.max_downloads + MAX_WAITING;
            if is_full && !unfinished.contains_key(&key) {
                let fault = format!("{MAX_WAITING} downloads are waiting already");
                return Err(Status::resource_exhausted(fault));
            }
            let start = || {
                let (downloads, service, query) = (self.clone(), service.clone(), query.clone());
                let download = Download { downloads, service, query, index, url, key, oldest };
                tokio::spawn(download.run()).map(|it| it.unwrap_or_else(|_| Err(stopping())))
            };
            unfinished.entry(key).or_insert_with(|| start().boxed().shared()).clone()
        };
        outcome.await
    }
}

fn stopping() -> Status {
    Status::unavailable("the gateway is stopping")
}

struct Download {
    downloads: Arc<Downloads>,
    service: Service,
    query: Arc<Query>,
    index: usize,
    url: Url,
    key: Key,
    oldest: Timestamp,
}

impl Download {
    async fn run(self) -> Result<Digest, Status> {
        let (host, limit) = (origin::host(&self.url), self.service.config.fetch.timeout);
        let outcome = tokio::select! {
            outcome = self.in_turn() => outcome,
            () = self.service.stopping.cancelled() => Err(stopping()),
            () = tokio::time::sleep(limit) => Err(Status::deadline_exceeded(format!(
                "the download from {host} took longer than gateway.fetch.timeout, {limit:?}"
            ))),
        };
        self.downloads.unfinished.lock().remove(&self.key);
        match &outcome {
            Ok(digest) => tracing::info!(%host, %digest, "downloaded an asset"),
            // Another URL may yet serve. The call warns if none does.
            Err(failure) => tracing::info!(cause = failure.message(), "a download has failed"),
        }
        outcome
    }

    async fn in_turn(&self) -> Result<Digest, Status> {
        let (store, query) = (&self.service.store, &*self.query);
        let _turn = self.downloads.turns.acquire().await;
        // Another download may have stored it since the caller looked.
        let stored = match query.checksums.is_empty() {
            true => Asset::get(store, self.key, self.oldest).await?.map(|asset| asset.digest),
            false => self.service.blob_with_checksum(query).await?,
        };
        if let Some(digest) = stored {
            return Ok(digest);
        }
        let _memory = self.downloads.memory.reserve(MEMORY_BYTES).await;
        let body = self.downloads.origins.get(&self.url, query.headers(self.index)).await?;
        let (digest, matched) = self.receive(body).await?;
        store.share(&[digest]).await?;
        // The store finds a blob by its own hash without help.
        let foreign = matched.iter().filter(|it| it.as_hash_of(query.function).is_none());
        let mut keys: Vec<_> = foreign.map(|it| Key::of_checksum(query.function, it)).collect();
        keys.extend(query.checksums.is_empty().then_some(self.key));
        for key in keys {
            Asset::lasting(digest).put(store, key, &References::default()).await?;
        }
        Ok(digest)
    }

    /// Stores the body if it passes the checks. Gives its digest, and the checksums that it has.
    async fn receive(&self, mut body: Body) -> Result<(Digest, Vec<Checksum>), Status> {
        let Self { service, query, .. } = self;
        let note = |error: &_| service.activity.room.note(error);
        self.check_size(body.announced_bytes().unwrap_or(0))?;
        let mut upload = service.store.upload_unnamed(query.function);
        let mut verifiers: Vec<_> =
            query.checksums.iter().map(|it| Verifier::new(it, query.function)).collect();
        let mut has_ended = false;
        while !has_ended {
            let mut segment = Vec::new();
            while !has_ended && segment.len() < SEGMENT_BYTES {
                let piece = body.next().await?;
                has_ended = piece.is_none();
                segment.extend_from_slice(&piece.unwrap_or_default());
                self.check_size(upload.written_bytes() + segment.len() as u64)?;
            }
            let _turn = service.disk_turns.acquire().await;
            (upload, verifiers) = blocking(move || {
                verifiers.iter_mut().for_each(|it| it.update(&segment));
                upload.append(&segment).map(|()| (upload, verifiers))
            })
            .await
            .inspect_err(note)?;
        }
        let digest = upload.digest();
        let matched: Vec<_> = verifiers.into_iter().filter_map(|it| it.finish(digest)).collect();
        if matched.is_empty() && !query.checksums.is_empty() {
            return Err(Status::aborted(format!(
                "the file from {} does not match checksum.sri; its {} is {}",
                origin::host(&self.url),
                query.function.name(),
                digest.hex()
            )));
        }
        blocking(move || upload.commit()).await.inspect_err(note)?;
        Ok((digest, matched))
    }

    fn check_size(&self, size_bytes: u64) -> Result<(), Status> {
        let limits = [
            ("gateway.fetch.max_size", self.service.config.fetch.max_size),
            ("the store", ByteSize(self.service.store.usage().max_bytes)),
        ];
        match limits.into_iter().find(|(_, limit)| size_bytes > limit.as_u64()) {
            None => Ok(()),
            Some((name, limit)) => Err(Status::resource_exhausted(format!(
                "the file from {} is larger than {name}, {limit}",
                origin::host(&self.url)
            ))),
        }
    }
}
