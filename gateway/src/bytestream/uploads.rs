//! Uploads in progress, kept for a while after their streams break so that clients can resume.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use headrace_cas::store::Upload;
use headrace_cas::{Digest, Error, Result, Store};
use parking_lot::Mutex;

use super::resource::UploadName;

pub(super) const IDLE_TIMEOUT: Duration = Duration::from_mins(10);
/// The idle time allowed to uploads beyond those that take a quarter of the store together.
const CROWDED_IDLE_TIMEOUT: Duration = Duration::from_secs(30);
/// Each holds a file open.
const MAX_IDLE_UPLOADS: usize = 256;

/// One upload. Several streams may feed it, since a client can resume before the gateway has
/// noticed that the last stream is dead: each byte is taken from whichever brings it first.
pub(super) struct Partial {
    digest: Digest,
    /// Gone once the upload has been stored or has failed.
    upload: Mutex<Option<Upload>>,
    written_bytes: AtomicU64,
}

fn ended_elsewhere() -> Error {
    Error::Unavailable("another stream of this upload has ended it".into())
}

impl Partial {
    pub(super) fn written_bytes(&self) -> u64 {
        self.written_bytes.load(Ordering::Acquire)
    }

    /// Short of the whole, because old Bazel takes the full size to mean "stored".
    pub(super) fn resumable_bytes(&self) -> u64 {
        self.written_bytes().min(self.digest.size_bytes().saturating_sub(1))
    }

    /// Takes the bytes at `offset`, which is not past what was written. Blocks.
    pub(super) fn write_at(&self, offset: u64, data: &[u8]) -> Result<()> {
        let mut upload = self.upload.lock();
        let upload = upload.as_mut().ok_or_else(ended_elsewhere)?;
        let known_bytes = upload.written_bytes().saturating_sub(offset).min(data.len() as u64);
        upload.append(&data[known_bytes as usize..])?;
        self.written_bytes.store(upload.written_bytes(), Ordering::Release);
        Ok(())
    }

    /// Blocks.
    pub(super) fn commit(&self) -> Result<()> {
        self.upload.lock().take().ok_or_else(ended_elsewhere)?.commit()
    }
}

struct Entry {
    partial: Arc<Partial>,
    /// When a sweep first found it without a stream.
    idle_since: Option<Instant>,
}

#[derive(Default)]
pub(crate) struct Uploads(Mutex<HashMap<UploadName, Entry>>);

impl Uploads {
    /// The upload of this name, begun now if there is none.
    pub(super) fn join(&self, store: &Store, name: &UploadName) -> Result<Arc<Partial>> {
        let mut uploads = self.0.lock();
        if let Some(entry) = uploads.get_mut(name) {
            entry.idle_since = None;
            return Ok(entry.partial.clone());
        }
        let digest = name.blob.digest;
        let upload = Mutex::new(Some(store.upload(digest)?));
        let partial = Arc::new(Partial { digest, upload, written_bytes: AtomicU64::new(0) });
        uploads.insert(name.clone(), Entry { partial: partial.clone(), idle_since: None });
        Ok(partial)
    }

    pub(super) fn resumable_bytes(&self, name: &UploadName) -> u64 {
        self.0.lock().get(name).map_or(0, |entry| entry.partial.resumable_bytes())
    }

    /// Forgets an upload. Its file, if it has one still, goes with the last stream.
    pub(super) fn end(&self, name: &UploadName) {
        let _dropped_after_the_lock = self.0.lock().remove(name);
    }

    /// Discards the uploads that have been idle for too long, or are too many.
    pub(crate) fn sweep(&self, now: Instant, store_bytes: u64) {
        let mut uploads = self.0.lock();
        let mut idle: Vec<_> = uploads
            .iter_mut()
            .filter(|(_, entry)| Arc::strong_count(&entry.partial) == 1)
            .map(|(name, entry)| {
                (*entry.idle_since.get_or_insert(now), entry.partial.written_bytes(), name.clone())
            })
            .collect();
        idle.sort_unstable_by_key(|(since, ..)| Reverse(*since));
        let (mut idle_bytes, mut discarded) = (0, Vec::new());
        for (rank, (since, written_bytes, name)) in idle.into_iter().enumerate() {
            idle_bytes += written_bytes;
            let crowded = idle_bytes > store_bytes / 4;
            let timeout = if crowded { CROWDED_IDLE_TIMEOUT } else { IDLE_TIMEOUT };
            if rank >= MAX_IDLE_UPLOADS || now.saturating_duration_since(since) >= timeout {
                discarded.extend(uploads.remove(&name));
            }
        }
        if !discarded.is_empty() {
            tokio::task::spawn_blocking(move || drop(discarded));
        }
    }
}

#[cfg(test)]
mod tests {
    use headrace_cas::DigestFunction;

    use super::super::resource::BlobName;
    use super::*;

    #[tokio::test]
    async fn idle_uploads_expire_and_large_ones_sooner() {
        let folder = tempfile::tempdir().unwrap();
        let store = Store::open(folder.path(), Some(1 << 20)).unwrap();
        let digest = Digest::of(DigestFunction::Sha256, &[0; 1 << 19]);
        let (uploads, start) = (Uploads::default(), Instant::now());
        let begin = |uuid: &str, len| {
            let blob = BlobName { digest, compressed: false };
            let name = UploadName { uuid: uuid.into(), blob };
            let partial = uploads.join(&store, &name).unwrap();
            partial.write_at(0, &vec![0; len]).unwrap();
            (name, partial)
        };
        let large = begin("large", 300_000).0;
        uploads.sweep(start, 1 << 20);
        let (small, (active, _stream)) = (begin("small", 10).0, begin("active", 20));
        let after = |time| {
            uploads.sweep(start + time, 1 << 20);
            [&large, &small, &active].map(|name| uploads.resumable_bytes(name))
        };
        assert_eq!(after(Duration::from_secs(1)), [300_000, 10, 20]);
        assert_eq!(after(CROWDED_IDLE_TIMEOUT * 2), [0, 10, 20]);
        assert_eq!(after(IDLE_TIMEOUT * 2), [0, 0, 20]);
    }
}
