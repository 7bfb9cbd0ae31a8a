//! Objects in memory, with a clock to move, requests to count and faults to inject.

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use futures_util::stream::BoxStream;
use futures_util::{FutureExt, StreamExt, TryStreamExt};
use headrace_cas::Digest;
use object_store::memory::InMemory;
use object_store::path::Path;
use object_store::{
    CopyOptions, Error, GetOptions, GetResult, ListResult, MultipartUpload, ObjectMeta,
    ObjectStore, PutMultipartOptions, PutOptions, PutPayload, PutResult, Result, UploadPart,
};
use parking_lot::Mutex;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Call {
    Put,
    Head,
    Get,
    Copy,
    Delete,
    List,
    Part,
    /// A fault here loses only the answer.
    Complete,
    Abort,
}

#[derive(Debug, Default)]
struct MockState {
    calls: HashMap<Call, usize>,
    broken: Vec<Call>,
    /// Fails one call in this many.
    flaky: Option<(u32, fastrand::Rng)>,
    ahead: Duration,
    ahead_when_written: HashMap<Path, Duration>,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Objects {
    pub(super) memory: Arc<InMemory>,
    state: Arc<Mutex<MockState>>,
    /// Requests for data wait while a test holds this for writing.
    pub(super) pause: Arc<tokio::sync::RwLock<()>>,
}

impl Objects {
    pub(super) fn pass(&self, time: Duration) {
        self.state.lock().ahead += time;
    }

    pub(super) fn fail(&self, calls: &[Call]) {
        self.state.lock().broken = calls.into();
    }

    pub(super) fn fail_one_in(&self, calls: u32, seed: u64) {
        self.state.lock().flaky = Some((calls, fastrand::Rng::with_seed(seed)));
    }

    /// How many such calls were made since the last look.
    pub(super) fn take(&self, call: Call) -> usize {
        self.state.lock().calls.remove(&call).unwrap_or(0)
    }

    pub(super) async fn under(&self, folder: &str) -> Vec<ObjectMeta> {
        self.memory.list(Some(&folder.into())).try_collect().await.unwrap()
    }

    pub(super) async fn copies(&self, digest: Digest) -> Vec<Path> {
        let paths = self.under("v1/data").await.into_iter().map(|object| object.location);
        paths.filter(|path| path.as_ref().contains(&digest.hex())).collect()
    }

    fn enter(&self, call: Call) -> Result<()> {
        let mut state = self.state.lock();
        *state.calls.entry(call).or_default() += 1;
        let unlucky = state.flaky.as_mut().is_some_and(|(calls, random)| random.u32(..*calls) == 0);
        if unlucky || state.broken.contains(&call) {
            return Err(Error::Generic { store: "memory", source: "an injected fault".into() });
        }
        Ok(())
    }

    async fn reach(&self, call: Call, path: &Path) -> Result<()> {
        self.enter(call)?;
        if path.as_ref().contains("data") {
            drop(self.pause.read().await);
        }
        Ok(())
    }
}

impl fmt::Display for Objects {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("objects in memory")
    }
}

#[async_trait::async_trait]
impl ObjectStore for Objects {
    async fn put_opts(&self, path: &Path, data: PutPayload, how: PutOptions) -> Result<PutResult> {
        self.reach(Call::Put, path).await?;
        let ahead = self.state.lock().ahead;
        self.state.lock().ahead_when_written.insert(path.clone(), ahead);
        self.memory.put_opts(path, data, how).await
    }

    async fn put_multipart_opts(
        &self,
        path: &Path,
        how: PutMultipartOptions,
    ) -> Result<Box<dyn MultipartUpload>> {
        Ok(Box::new(Parts(self.clone(), self.memory.put_multipart_opts(path, how).await?)))
    }

    async fn get_opts(&self, path: &Path, how: GetOptions) -> Result<GetResult> {
        self.reach(if how.head { Call::Head } else { Call::Get }, path).await?;
        self.memory.get_opts(path, how).await
    }

    fn delete_stream(
        &self,
        paths: BoxStream<'static, Result<Path>>,
    ) -> BoxStream<'static, Result<Path>> {
        let objects = self.clone();
        self.memory
            .delete_stream(paths.map(move |path| objects.enter(Call::Delete).and(path)).boxed())
    }

    fn list(&self, folder: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        let (objects, mut fault) = (self.clone(), self.enter(Call::List).err());
        let listing = self.memory.list(folder).map(move |object| {
            let mut object = fault.take().map_or(object, Err)?;
            let ahead = objects.state.lock().ahead_when_written.get(&object.location).copied();
            object.last_modified += ahead.unwrap_or_default();
            Ok(object)
        });
        listing.boxed()
    }

    async fn list_with_delimiter(&self, folder: Option<&Path>) -> Result<ListResult> {
        self.enter(Call::List)?;
        self.memory.list_with_delimiter(folder).await
    }

    async fn copy_opts(&self, from: &Path, to: &Path, how: CopyOptions) -> Result<()> {
        self.reach(Call::Copy, to).await?;
        self.memory.copy_opts(from, to, how).await
    }
}

#[derive(Debug)]
struct Parts(Objects, Box<dyn MultipartUpload>);

#[async_trait::async_trait]
impl MultipartUpload for Parts {
    fn put_part(&mut self, data: PutPayload) -> UploadPart {
        match self.0.enter(Call::Part) {
            Ok(()) => self.1.put_part(data),
            Err(fault) => async { Err(fault) }.boxed(),
        }
    }

    async fn complete(&mut self) -> Result<PutResult> {
        let done = self.1.complete().await;
        self.0.enter(Call::Complete).and(done)
    }

    async fn abort(&mut self) -> Result<()> {
        self.0.enter(Call::Abort)?;
        self.1.abort().await
    }
}
