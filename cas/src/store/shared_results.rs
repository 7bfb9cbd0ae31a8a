//! The action cache in a [`Bucket`].

use std::sync::Arc;

use bytes::Bytes;
use object_store::PutMode;

use super::Key;
use super::results::is_intact;
use super::{Bucket, Store};
use crate::proto::reapi::ActionResult;
use crate::{Digest, DigestFunction, Result};

impl Store {
    pub(super) async fn put_shared_result(
        &self,
        bucket: &Arc<Bucket>,
        key: Digest,
        file: Bytes,
    ) -> Result<()> {
        let (key, generation) = (Key::Result(key), bucket.view().await?.current);
        bucket.forget(key);
        bucket.put(generation, key, file.clone(), PutMode::Overwrite).await?;
        self.cache_result_file(bucket, generation, key, file).await;
        Ok(())
    }

    pub(super) async fn shared_result(
        &self,
        bucket: &Arc<Bucket>,
        name: Digest,
        function: DigestFunction,
    ) -> Result<Option<ActionResult>> {
        let (key, view) = (Key::Result(name), bucket.view().await?);
        if bucket.has_seen(view, key)
            && let Some(hit) = self.result_on_disk(name, function).await?
        {
            return Ok(Some(hit));
        }
        for generation in view.readable() {
            let file = bucket.get(generation, key).await?;
            let Some(file) = file.filter(|file| is_intact(name, file)) else { continue };
            let Some(hit) = self.check_result(function, &file).await? else { break };
            // A result that was written in the meantime must stay, and the hit stands either way.
            if generation >= view.current
                || bucket.put(view.current, key, file.clone(), PutMode::Create).await.is_ok()
            {
                self.cache_result_file(bucket, generation.max(view.current), key, file).await;
            }
            return Ok(Some(hit));
        }
        Ok(None)
    }

    async fn cache_result_file(&self, bucket: &Bucket, generation: u64, key: Key, file: Bytes) {
        match self.stack.write(&[(key, file)]).await {
            Ok(()) => bucket.note_seen(generation, key),
            Err(_) => bucket.forget(key),
        }
    }
}
