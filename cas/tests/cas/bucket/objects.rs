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
    ObjectStore, ObjectStoreExt, PutMultipartOptions, PutOptions, PutPayload, PutResult, Result,
    UploadPart,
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
    /// No path that contains one of these can be deleted.
    locked: Vec<String>,
    /// No path that starts with this can be written.
    read_only: Option<&'static str>,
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

    pub(super) fn refuse_to_delete(&self, part_of_path: &str) {
        self.state.lock().locked.push(part_of_path.into());
    }

    pub(super) fn refuse_to_write(&self, folder: Option<&'static str>) {
        self.state.lock().read_only = folder;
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

    /// How many requests of any kind were made since the last look.
    pub(super) fn take_all(&self) -> usize {
        self.state.lock().calls.drain().map(|(_, calls)| calls).sum()
    }

    /// All but the markers.
    pub(super) async fn data(&self) -> Vec<ObjectMeta> {
        [self.under("v1/data").await, self.under("v2").await].concat()
    }

    pub(super) async fn generation(&self, number: u32) -> Vec<ObjectMeta> {
        let starts = [format!("/data/{number}/"), format!("/packs/{number:08x}")];
        let mut objects = self.data().await;
        objects.retain(|it| starts.iter().any(|start| it.location.as_ref().contains(start)));
        objects
    }

    pub(super) async fn contents(&self, path: &Path) -> Vec<u8> {
        self.memory.get(path).await.unwrap().bytes().await.unwrap().into()
    }

    /// The objects and packs that have a blob's data.
    pub(super) async fn copies(&self, digest: Digest) -> Vec<Path> {
        let (hex, mut copies) = (digest.hex(), Vec::new());
        // Its entry in a pack's index, up to the place that says "in this pack".
        let entry = [hex::decode(&hex).unwrap(), vec![0, 0]].concat();
        for ObjectMeta { location, .. } in self.data().await {
            if location.as_ref().contains(&hex)
                || location.as_ref().contains("packs")
                    && self
                        .contents(&location)
                        .await
                        .chunks(58)
                        .any(|it| it.get(4..38) == Some(&entry))
            {
                copies.push(location);
            }
        }
        copies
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
        if call != Call::Head && ["data", "packs"].iter().any(|it| path.as_ref().contains(it)) {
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
        if self.state.lock().read_only.is_some_and(|it| path.as_ref().starts_with(it)) {
            return Err(Error::Generic { store: "memory", source: "an injected refusal".into() });
        }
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
        let mut object = self.memory.get_opts(path, how).await?;
        let ahead = self.state.lock().ahead_when_written.get(path).copied();
        object.meta.last_modified += ahead.unwrap_or_default();
        Ok(object)
    }

    fn delete_stream(
        &self,
        paths: BoxStream<'static, Result<Path>>,
    ) -> BoxStream<'static, Result<Path>> {
        let objects = self.clone();
        let allow = move |path: Result<Path>| {
            let path = objects.enter(Call::Delete).and(path)?;
            match objects.state.lock().locked.iter().any(|it| path.as_ref().contains(it)) {
                true => Err(Error::Generic { store: "memory", source: "an injected lock".into() }),
                false => Ok(path),
            }
        };
        self.memory.delete_stream(paths.map(allow).boxed())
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
            Ok(()) => {
                let (pause, sent) = (self.0.pause.clone(), self.1.put_part(data));
                pause.read_owned().then(|_| sent).boxed()
            }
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
