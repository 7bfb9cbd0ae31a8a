//! The store as a backend, for an executor in the gateway's process.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use bytes::Bytes;

use super::verified::INLINE_HASH_BYTES;
use super::{Key, Store};
use crate::blocking::blocking;
use crate::proto::reapi::ActionResult;
use crate::{Backend, Digest, Result};

const PIECE_BYTES: u64 = 256 << 10;

#[async_trait::async_trait]
impl Backend for Store {
    async fn missing(&self, digests: &[Digest]) -> Result<Vec<Digest>> {
        Store::missing(self, digests).await
    }

    async fn is_on_disk(&self, digest: Digest) -> Result<bool> {
        Ok(Store::is_on_disk(self, digest))
    }

    async fn read(&self, digests: &[Digest]) -> Result<Vec<Option<Bytes>>> {
        Store::read(self, digests).await
    }

    async fn write(&self, blobs: &[(Digest, Bytes)]) -> Result<()> {
        let digests: Vec<_> = blobs.iter().map(|(digest, _)| *digest).collect();
        let is_small = blobs.iter().map(|(_, data)| data.len()).sum::<usize>() <= INLINE_HASH_BYTES;
        if is_small && digests.iter().all(|digest| self.disk.has_settled(Key::Blob(*digest))) {
            blobs.iter().try_for_each(|(digest, data)| digest.verify(data))?;
        } else {
            let (store, blobs) = (self.clone(), blobs.to_vec());
            blocking(move || {
                let blobs: Vec<_> =
                    blobs.iter().map(|(digest, data)| (*digest, &data[..])).collect();
                store.put_all(&blobs).into_iter().collect::<Result<()>>()
            })
            .await?;
        }
        self.share(&digests).await
    }

    async fn download(&self, digest: Digest, file: Arc<File>) -> Result<()> {
        self.reader(digest).await?.copy_to(file).await
    }

    async fn upload(&self, digest: Digest, file: Arc<File>) -> Result<()> {
        if Store::missing(self, &[digest]).await?.is_empty() {
            return Ok(());
        }
        let mut upload = Store::upload(self, digest)?;
        blocking(move || {
            let mut piece = Vec::new();
            for offset in (0..digest.size_bytes()).step_by(PIECE_BYTES as usize) {
                piece.resize(PIECE_BYTES.min(digest.size_bytes() - offset) as usize, 0);
                file.read_exact_at(&mut piece, offset)?;
                upload.append(&piece)?;
            }
            upload.commit()
        })
        .await?;
        self.share(&[digest]).await
    }

    async fn cache_result(
        &self,
        instance: &str,
        action: Digest,
        result: &ActionResult,
    ) -> Result<()> {
        self.put_result(instance, action, result).await
    }
}
