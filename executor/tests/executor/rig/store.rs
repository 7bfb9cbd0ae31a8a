//! A real store that counts its reads and can be made to misbehave.

use std::fs::File;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use headrace_cas::proto::reapi::ActionResult;
use headrace_cas::{Backend, Digest, Error, Result, Store};
use parking_lot::Mutex;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Health {
    #[default]
    Good,
    Down,
    /// Each read takes this long.
    Distant(Duration),
    SilentOnReads,
    SilentOnWrites,
    /// A read fails, and so does the look-up after it, as if the read had crashed the gateway.
    CrashesOnReads,
    Crashed,
    /// Writes are refused for lack of room.
    Full,
    FullOnce,
    FullForResults,
    /// Each transfer of a large blob takes this long.
    SlowOnStreams(Duration),
}

#[derive(Clone, Debug)]
pub(crate) struct ObservedStore {
    pub(crate) store: Store,
    pub(crate) health: Arc<Mutex<Health>>,
    /// The blobs of each call that read.
    pub(crate) reads: Arc<Mutex<Vec<Vec<Digest>>>>,
}

impl ObservedStore {
    pub(crate) fn times_read(&self, content: impl AsRef<[u8]>) -> usize {
        let digest = super::digest(content.as_ref());
        self.reads.lock().iter().flatten().filter(|read| **read == digest).count()
    }

    async fn begin_stream(&self) {
        let health = *self.health.lock();
        if let Health::SlowOnStreams(delay) = health {
            tokio::time::sleep(delay).await;
        }
    }

    async fn answer_unless(&self, silent: Health) -> Result<()> {
        let health = *self.health.lock();
        match health {
            Health::Down => Err(Error::Unavailable("the store is down".into())),
            Health::CrashesOnReads | Health::Crashed => {
                *self.health.lock() = Health::Crashed;
                Err(Error::Unavailable("the store has crashed".into()))
            }
            Health::Distant(delay) if silent == Health::SilentOnReads => {
                tokio::time::sleep(delay).await;
                Ok(())
            }
            Health::Full if silent == Health::SilentOnWrites => Err(Error::Full("all held".into())),
            Health::FullOnce if silent == Health::SilentOnWrites => {
                *self.health.lock() = Health::Good;
                Err(Error::Full("all held".into()))
            }
            _ if health == silent => std::future::pending().await,
            _ => Ok(()),
        }
    }
}

#[async_trait::async_trait]
impl Backend for ObservedStore {
    async fn missing(&self, digests: &[Digest]) -> Result<Vec<Digest>> {
        let health = *self.health.lock();
        match health {
            Health::Down => Err(Error::Unavailable("the store is down".into())),
            Health::Crashed => {
                *self.health.lock() = Health::CrashesOnReads;
                Err(Error::Unavailable("the store is starting".into()))
            }
            _ => self.store.missing(digests).await,
        }
    }

    async fn read(&self, digests: &[Digest]) -> Result<Vec<Option<Bytes>>> {
        self.answer_unless(Health::SilentOnReads).await?;
        self.reads.lock().push(digests.to_vec());
        self.store.read(digests).await
    }

    async fn write(&self, blobs: &[(Digest, Bytes)]) -> Result<()> {
        self.answer_unless(Health::SilentOnWrites).await?;
        Backend::write(&self.store, blobs).await
    }

    async fn download(&self, digest: Digest, file: Arc<File>) -> Result<()> {
        self.reads.lock().push(vec![digest]);
        self.begin_stream().await;
        Backend::download(&self.store, digest, file).await
    }

    async fn upload(&self, digest: Digest, file: Arc<File>) -> Result<()> {
        self.begin_stream().await;
        Backend::upload(&self.store, digest, file).await
    }

    async fn cache_result(&self, instance: &str, key: Digest, result: &ActionResult) -> Result<()> {
        if *self.health.lock() == Health::FullForResults {
            return Err(Error::Full("all held".into()));
        }
        self.store.put_result(instance, key, result).await
    }
}
