//! The disk as a [`BlobStore`]. What memory can answer is answered at once, and the rest on a
//! thread that may block.

use bytes::Bytes;

use super::Disk;
use crate::store::{BlobReader, BlobStore, Key, Upload};
use crate::{Digest, Result, blocking};

/// The state's lock is taken for so many keys at a time. A longer list goes to another thread whole.
const INLINE_KEYS: usize = 1024;
const PIECE_BYTES: u64 = 1 << 20;

#[async_trait::async_trait]
impl BlobStore for Disk {
    async fn missing(&self, digests: &[Digest]) -> Result<Vec<Digest>> {
        let (disk, call_keys, mut doubtful) =
            (self.shared.clone(), digests.len(), digests.to_vec());
        if call_keys <= INLINE_KEYS {
            doubtful.retain(|digest| !self.has_settled(Key::Blob(*digest)));
        }
        if doubtful.is_empty() {
            return Ok(doubtful);
        }
        blocking(move || disk.missing(doubtful, call_keys)).await
    }

    async fn find(&self, digest: Digest) -> Result<Option<Digest>> {
        let disk = self.shared.clone();
        let entry = blocking(move || disk.touch(Key::Blob(digest).into())).await?;
        Ok(entry.map(|it| Digest::from_hash(digest.function(), digest.hash(), it.size_bytes)))
    }

    async fn read(&self, keys: &[Key]) -> Result<Vec<Option<Bytes>>> {
        let hot = |&key: &Key| {
            let is_hot = keys.len() <= INLINE_KEYS && self.has_settled(key);
            is_hot.then(|| self.state.lock().hot_value(key.into())).flatten()
        };
        let mut values: Vec<_> = keys.iter().map(hot).collect();
        if values.iter().all(Option::is_some) {
            return Ok(values);
        }
        let (disk, keys) = (self.shared.clone(), keys.to_vec());
        blocking(move || disk.read(&keys, &mut values).map(|()| values)).await
    }

    async fn write(&self, values: &[(Key, Bytes)]) -> Result<()> {
        let is_stored = |(key, _): &(Key, _)| matches!(key, Key::Blob(_)) && self.has_settled(*key);
        if values.iter().all(is_stored) {
            return Ok(());
        }
        let (disk, values) = (self.shared.clone(), values.to_vec());
        blocking(move || {
            disk.put(&values.iter().map(|(key, it)| (*key, &it[..])).collect::<Vec<_>>())
        })
        .await
    }

    async fn open(&self, digest: Digest) -> Result<Option<BlobReader>> {
        let disk = self.shared.clone();
        let stored = blocking(move || disk.open_file(digest)).await?;
        Ok(stored.map(|stored| BlobReader::of_file(digest, stored, self)))
    }

    async fn copy_from(&self, blob: &BlobReader) -> Result<()> {
        let digest = blob.digest();
        if BlobStore::missing(self, &[digest]).await?.is_empty() {
            return Ok(());
        }
        let mut upload = Upload::new(self, digest.function(), Some(digest));
        for offset in (0..digest.size_bytes()).step_by(PIECE_BYTES as usize) {
            let piece = blob.read_at(offset, PIECE_BYTES).await?;
            upload = blocking(move || upload.append(&piece).map(|()| upload)).await?;
        }
        blocking(move || upload.commit()).await
    }

    async fn discard(&self, key: Key) -> Result<()> {
        let disk = self.shared.clone();
        blocking(move || disk.discard(key)).await
    }

    fn pin(&self, digests: &[Digest]) {
        self.state.lock().room.pin(digests);
    }

    fn unpin(&self, digests: &[Digest]) {
        self.state.lock().room.unpin(digests);
    }
}
