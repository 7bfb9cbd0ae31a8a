//! The key-value spaces. A value is kept as a cached result, so that it is evicted, shared through
//! a bucket and counted against the size limit like any other.

use axum::body::Bytes;
use headrace_cas::proto::reapi::ActionResult;
use headrace_cas::{Digest, DigestFunction, Result, Store};

/// gRPC refuses an instance name that has a control character.
const INSTANCE: &str = "\0http";
/// A value up to this size is kept in the result itself, which halves its reads and writes.
pub(super) const MAX_INLINE_BYTES: usize = 16 << 10;
/// The exit code of the result that stands for a deleted value.
const DELETED: i32 = 1;

/// What a hit sends.
pub(super) enum Content {
    Inline(Bytes),
    Blob(Digest),
}

impl Content {
    pub(super) fn size_bytes(&self) -> u64 {
        match self {
            Self::Inline(data) => data.len() as u64,
            Self::Blob(digest) => digest.size_bytes(),
        }
    }
}

/// One tenant's values.
pub(super) struct Values<'a> {
    pub(super) store: &'a Store,
    pub(super) tenant: &'a str,
}

impl Values<'_> {
    /// No protobuf message starts with a zero byte. So this is no real action's digest, and a job
    /// that names the instance cannot have an executor write a value.
    fn action(&self, key: &str) -> Result<Digest> {
        let name =
            Digest::of(DigestFunction::Sha256, format!("\0{key}\0{}", self.tenant).as_bytes());
        // Without a size, the store does not look for it under a key of format 1 as well.
        Digest::parse(name.function(), &name.hex(), 0)
    }

    pub(super) async fn get(&self, key: &str) -> Result<Option<Content>> {
        let result = self.store.result(INSTANCE, self.action(key)?).await?;
        let Some(result) = result.filter(|it| it.exit_code != DELETED) else { return Ok(None) };
        Ok(Some(match &result.stdout_digest {
            Some(digest) => Content::Blob(Digest::from_proto(DigestFunction::Sha256, digest)?),
            None => Content::Inline(result.stdout_raw.into()),
        }))
    }

    pub(super) async fn put(&self, key: &str, content: Content) -> Result<()> {
        let mut result = ActionResult::default();
        match content {
            Content::Inline(data) => result.stdout_raw = data.into(),
            Content::Blob(digest) => result.stdout_digest = Some(digest.to_proto()),
        }
        self.store.put_result(INSTANCE, self.action(key)?, &result).await
    }

    /// The blob is left to eviction, since other keys may name it too.
    pub(super) async fn delete(&self, key: &str) -> Result<()> {
        let result = ActionResult { exit_code: DELETED, ..ActionResult::default() };
        self.store.put_result(INSTANCE, self.action(key)?, &result).await
    }
}
