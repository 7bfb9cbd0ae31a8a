//! `PUT`. Nothing is stored before the whole body has arrived.

use axum::http::{HeaderMap, StatusCode, header};
use headrace_cas::proto::reapi::ActionResult;
use headrace_cas::proto::{Message, result_entry_bytes};
use headrace_cas::store::Upload;
use headrace_cas::{Digest, DigestFunction, Store, blocking};
use headrace_gateway::Reservation;

use super::limits::STREAM_BYTES;
use super::request_body::RequestBody;
use super::values::{Content, MAX_INLINE_BYTES};
use super::{Cache, INSTANCE};
use crate::error::{ApiError, ApiResult};

/// A result is decoded whole. This is room for some 20,000 output files.
const MAX_RESULT_BYTES: u64 = 4 << 20;

/// Refuses a body that is not the value itself, since it would later be served as if it were.
pub(super) fn check_headers(headers: &HeaderMap) -> ApiResult<()> {
    if headers.get(header::CONTENT_ENCODING).is_some_and(|encoding| encoding != "identity") {
        let cause = "this cache takes no Content-Encoding";
        return Err(ApiError::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, "invalid", cause));
    }
    if headers.contains_key(header::CONTENT_RANGE) {
        return Err(ApiError::invalid("this cache takes no Content-Range; send the whole value"));
    }
    Ok(())
}

impl Cache {
    /// Limits a body to the store's size, and waits for the memory to stream it.
    async fn admit(&self, body: &mut RequestBody) -> ApiResult<Reservation> {
        body.limit(self.store.usage().max_bytes)?;
        self.limits.upload(body.stated_bytes.unwrap_or(u64::MAX).min(STREAM_BYTES)).await
    }

    pub(super) async fn put_blob(&self, hash: Digest, body: &mut RequestBody) -> ApiResult<()> {
        let _memory = self.admit(body).await?;
        // Uploads of one digest share their room in the store, so the size is given if known.
        let upload = match body.stated_bytes.and_then(|bytes| bytes.try_into().ok()) {
            Some(bytes) => {
                self.store.upload(Digest::parse(hash.function(), &hash.hex(), bytes)?)?
            }
            None => self.store.upload_unnamed(hash.function()),
        };
        let upload = receive(upload, Vec::new(), body).await?;
        let (found, named) = (upload.digest().hex(), hash.hex());
        if found != named {
            return Err(ApiError::invalid(format!("the body's SHA-256 is {found}, not {named}")));
        }
        self.commit(upload).await.map(drop)
    }

    pub(super) async fn put_value(
        &self,
        tenant: &str,
        key: &str,
        body: &mut RequestBody,
    ) -> ApiResult<()> {
        let _memory = self.admit(body).await?;
        let first = body.piece().await?;
        let content = if body.has_ended() && first.len() <= MAX_INLINE_BYTES {
            Content::Inline(first.into())
        } else {
            let upload = self.store.upload_unnamed(DigestFunction::Sha256);
            Content::Blob(self.commit(receive(upload, first, body).await?).await?)
        };
        Ok(self.values(tenant).put(key, content).await?)
    }

    pub(super) async fn put_result(&self, action: Digest, body: &mut RequestBody) -> ApiResult<()> {
        body.limit(MAX_RESULT_BYTES.min(self.store.usage().max_bytes))?;
        // The body, the decoded result, and the store's encoding of it.
        let memory = self.limits.upload(3 * body.stated_bytes.unwrap_or(MAX_RESULT_BYTES)).await?;
        let mut encoded = Vec::new();
        while !body.has_ended() {
            encoded.extend(body.piece().await?);
        }
        memory.grow(result_entry_bytes(&encoded)?);
        let store = self.store.clone();
        let (result, inlined) = blocking(move || decode_result(&store, &encoded)).await?;
        if !inlined.is_empty() {
            self.store.share(&inlined).await?;
        }
        Ok(self.store.put_result(INSTANCE, action, &result).await?)
    }

    async fn commit(&self, upload: Upload) -> ApiResult<Digest> {
        let digest = upload.digest();
        blocking(move || upload.commit()).await?;
        self.store.share(&[digest]).await?;
        Ok(digest)
    }
}

/// Adds `piece`, and then the rest of the body.
async fn receive(
    mut upload: Upload,
    mut piece: Vec<u8>,
    body: &mut RequestBody,
) -> ApiResult<Upload> {
    loop {
        if !piece.is_empty() {
            upload = blocking(move || upload.append(&piece).map(|()| upload)).await?;
        }
        if body.has_ended() {
            return Ok(upload);
        }
        piece = body.piece().await?;
    }
}

/// Also stores the blobs that the result holds inline, and lists them: their client may not upload
/// them, yet a hit needs them. Blocks.
fn decode_result(
    store: &Store,
    encoded: &[u8],
) -> headrace_cas::Result<(ActionResult, Vec<Digest>)> {
    let result = ActionResult::decode(encoded).map_err(|error| {
        headrace_cas::Error::Invalid(format!(
            "/cache/ac/ takes only an ActionResult, so give other tools a URL such as \
             /cache/ccache: {error}"
        ))
    })?;
    let logs =
        [(&result.stdout_digest, &result.stdout_raw), (&result.stderr_digest, &result.stderr_raw)];
    let files = result.output_files.iter().map(|file| (&file.digest, &file.contents));
    let mut blobs = Vec::new();
    for (digest, data) in files.chain(logs).filter(|(_, data)| !data.is_empty()) {
        if let Some(digest) = digest {
            blobs.push((Digest::from_proto(DigestFunction::Sha256, digest)?, &data[..]));
        }
    }
    if !blobs.is_empty() {
        store.put_all(&blobs).into_iter().try_for_each(|outcome| outcome)?;
    }
    let digests = blobs.into_iter().map(|(digest, _)| digest).collect();
    Ok((result, digests))
}
