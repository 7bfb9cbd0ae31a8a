//! `GET` and `HEAD`.

use std::io;
use std::sync::Arc;

use axum::body::{Body, Bytes};
use axum::http::header::{CONTENT_DISPOSITION, CONTENT_LENGTH, CONTENT_TYPE};
use axum::response::{IntoResponse, Response};
use futures_util::{StreamExt, stream};
use headrace_cas::proto::Message;
use headrace_cas::store::BlobReader;
use headrace_cas::{Digest, Error};
use headrace_gateway::Reservation;
use tokio::time::Instant;

use super::limits::{PIECE_BYTES, PIECE_TIMEOUT, STREAM_BYTES};
use super::path::Target;
use super::values::Content;
use super::{Cache, INSTANCE};
use crate::error::{ApiError, ApiResult};

impl Cache {
    pub(super) async fn find(&self, tenant: &str, target: &Target) -> ApiResult<Option<Content>> {
        let _turn = self.limits.lookup().await?;
        Ok(match target {
            Target::Result(action) => (self.store.result(INSTANCE, *action).await?)
                .map(|result| Content::Inline(result.encode_to_vec().into())),
            Target::Blob(hash) => {
                self.store.find(hash.function(), &hash.hex()).await?.map(Content::Blob)
            }
            Target::Value(key) => self.values(tenant).get(key).await?,
            Target::Folder => None,
        })
    }

    pub(super) async fn read(
        self: &Arc<Self>,
        tenant: &str,
        target: &Target,
        sends_body: bool,
    ) -> ApiResult<Response> {
        let content = self.find(tenant, target).await?;
        let size_bytes = content.as_ref().map_or(0, Content::size_bytes);
        let body = match content {
            Some(content) if sends_body => self.body(content).await?,
            content => content.map(|_| Body::empty()),
        };
        self.counts.count_lookup(target, body.is_some());
        let body = body.ok_or_else(|| ApiError::not_found("not in the cache"))?;
        let kind =
            [(CONTENT_TYPE, "application/octet-stream"), (CONTENT_DISPOSITION, "attachment")];
        Ok((kind, [(CONTENT_LENGTH, size_bytes)], body).into_response())
    }

    /// `None` if the blob has gone since it was found, or is damaged.
    async fn body(self: &Arc<Self>, content: Content) -> ApiResult<Option<Body>> {
        let data = match content {
            Content::Blob(digest) if digest.size_bytes() > PIECE_BYTES => {
                return self.stream(digest).await;
            }
            Content::Blob(digest) => {
                let _turn = self.limits.lookup().await?;
                let Some(data) = self.store.read(&[digest]).await?.pop().flatten() else {
                    return Ok(None);
                };
                data
            }
            Content::Inline(data) => data,
        };
        let size_bytes = data.len();
        let data = match size_bytes as u64 {
            // The socket takes so little at once.
            ..=PIECE_BYTES => data,
            bytes => Bytes::from_owner(self.limits.download(bytes).await?.holding(data)),
        };
        self.counts.count_sent(size_bytes);
        Ok(Some(data.into()))
    }

    async fn stream(self: &Arc<Self>, digest: Digest) -> ApiResult<Option<Body>> {
        let memory = self.limits.download(STREAM_BYTES).await?;
        let reader = match self.store.reader(digest).await {
            Err(Error::Missing(_)) => return Ok(None),
            reader => reader?,
        };
        let download = Download {
            cache: self.clone(),
            reader,
            offset: 0,
            sent_at: Instant::now(),
            _memory: memory,
        };
        Ok(Some(Body::from_stream(stream::try_unfold(download, Download::next).boxed())))
    }
}

struct Download {
    cache: Arc<Cache>,
    reader: BlobReader,
    offset: u64,
    sent_at: Instant,
    _memory: Reservation,
}

impl Download {
    /// An error closes the connection short of `Content-Length`, so no client takes a part, or a
    /// damaged blob, for the whole. The listener cuts off a client that reads nothing at all.
    async fn next(mut self) -> io::Result<Option<(Vec<u8>, Self)>> {
        if self.offset == self.reader.digest().size_bytes() {
            return Ok(None);
        }
        if self.sent_at.elapsed() > PIECE_TIMEOUT {
            return Err(io::Error::other("the client reads too slowly"));
        }
        let piece =
            self.reader.read_at(self.offset, PIECE_BYTES).await.map_err(io::Error::other)?;
        self.cache.counts.count_sent(piece.len());
        self.offset += piece.len() as u64;
        self.sent_at = Instant::now();
        Ok(Some((piece, self)))
    }
}
