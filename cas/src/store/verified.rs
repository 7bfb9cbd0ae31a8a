//! The layer that lets no wrong value out.

use bytes::Bytes;

use super::{BlobReader, BlobStore, Key, Terms};
use crate::{Digest, Result, blocking};

/// Hashing this much costs less than the trip to another thread.
pub(super) const INLINE_HASH_BYTES: usize = 16 << 10;

/// Checks each value that is read whole. A damaged one is discarded and reported absent, so that
/// clients upload it again. A blob that is read in pieces is checked by its [`BlobReader`].
#[derive(Debug)]
pub(super) struct Verified<S>(pub(super) S);

/// Takes the damaged values out, and gives their keys.
fn take_damaged(keys: &[Key], values: &mut [Option<Bytes>]) -> Vec<Key> {
    let take = |(&key, value): (&Key, &mut Option<Bytes>)| {
        value.take_if(|value| !key.matches(value)).map(|_| key)
    };
    keys.iter().zip(values).filter_map(take).collect()
}

#[async_trait::async_trait]
impl<S: BlobStore> BlobStore for Verified<S> {
    async fn missing(&self, digests: &[Digest]) -> Result<Vec<Digest>> {
        self.0.missing(digests).await
    }

    async fn find(&self, digest: Digest) -> Result<Option<Digest>> {
        self.0.find(digest).await
    }

    async fn read(&self, keys: &[Key]) -> Result<Vec<Option<Bytes>>> {
        let mut values = self.0.read(keys).await?;
        let damaged;
        if values.iter().flatten().map(Bytes::len).sum::<usize>() <= INLINE_HASH_BYTES {
            damaged = take_damaged(keys, &mut values);
        } else {
            let keys = keys.to_vec();
            (damaged, values) =
                blocking(move || Ok((take_damaged(&keys, &mut values), values))).await?;
        }
        for key in damaged {
            tracing::warn!(?key, "dropping a damaged value");
            self.0.discard(key).await?;
        }
        Ok(values)
    }

    async fn write(&self, values: &[(Key, Bytes)]) -> Result<()> {
        self.0.write(values).await
    }

    async fn open(&self, digest: Digest) -> Result<Option<BlobReader>> {
        self.0.open(digest).await
    }

    async fn copy_from(&self, blob: &BlobReader) -> Result<()> {
        self.0.copy_from(blob).await
    }

    async fn share(&self, digests: &[Digest]) -> Result<()> {
        self.0.share(digests).await
    }

    async fn terms(&self) -> Result<Terms> {
        self.0.terms().await
    }

    async fn discard(&self, key: Key) -> Result<()> {
        self.0.discard(key).await
    }

    fn pin(&self, digests: &[Digest]) {
        self.0.pin(digests);
    }

    fn unpin(&self, digests: &[Digest]) {
        self.0.unpin(digests);
    }
}
