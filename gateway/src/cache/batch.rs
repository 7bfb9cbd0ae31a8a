//! Many small blobs in one call, each with a status of its own.

use headrace_cas::proto::reapi::batch_read_blobs_response::Response as ReadEntry;
use headrace_cas::proto::reapi::batch_update_blobs_request::Request as UpdateEntry;
use headrace_cas::proto::reapi::batch_update_blobs_response::Response as UpdateOutcome;
use headrace_cas::proto::reapi::{self, compressor};
use headrace_cas::proto::{self, rpc};
use headrace_cas::{
    Digest, DigestFunction, Error, MAX_BATCH_BYTES, MAX_MESSAGE_BYTES, Result, Store, blocking,
};

use crate::compression::{Decompressor, LEVEL};

const IDENTITY: i32 = compressor::Value::Identity as i32;
const ZSTD: i32 = compressor::Value::Zstd as i32;
/// A reply takes far more memory for an empty entry than its request did.
const MAX_BATCH_BLOBS: usize = 200_000;

fn check_limits(sizes: impl ExactSizeIterator<Item = u64>) -> Result<()> {
    let (blobs, total_bytes) = (sizes.len(), sizes.fold(0, u64::saturating_add));
    if total_bytes <= MAX_BATCH_BYTES && blobs <= MAX_BATCH_BLOBS {
        return Ok(());
    }
    Err(Error::Invalid(format!(
        "a batch of {total_bytes} bytes in {blobs} blobs is over the limit of {MAX_BATCH_BYTES} \
         bytes and {MAX_BATCH_BLOBS} blobs; split it, or use ByteStream"
    )))
}

fn status_of(error: Option<Error>) -> Option<rpc::Status> {
    Some(error.map(|error| proto::status(error.code(), error.to_string())).unwrap_or_default())
}

pub(super) async fn update(
    store: &Store,
    function: DigestFunction,
    entries: Vec<UpdateEntry>,
) -> Result<Vec<UpdateOutcome>> {
    check_limits(entries.iter().map(|entry| entry.data.len() as u64))?;
    let claimed =
        entries.iter().filter(|entry| entry.compressor == ZSTD).flat_map(|entry| &entry.digest);
    let inflated_bytes =
        claimed.map(|digest| digest.size_bytes.max(0) as u64).fold(0, u64::saturating_add);
    if inflated_bytes > MAX_MESSAGE_BYTES as u64 {
        return Err(Error::Invalid(format!(
            "a batch that expands to {inflated_bytes} bytes is over the limit of {MAX_MESSAGE_BYTES}; use ByteStream"
        )));
    }
    let disk = store.clone();
    let (outcomes, stored) = blocking(move || {
        let mut stored = Vec::new();
        let outcome = |entry: UpdateEntry| {
            let outcome = update_one(&disk, function, &entry).map(|digest| stored.push(digest));
            UpdateOutcome { status: status_of(outcome.err()), digest: entry.digest }
        };
        Ok((entries.into_iter().map(outcome).collect(), stored))
    })
    .await?;
    store.share(&stored).await?;
    Ok(outcomes)
}

fn update_one(store: &Store, function: DigestFunction, entry: &UpdateEntry) -> Result<Digest> {
    let digest = Digest::required(function, entry.digest.as_ref(), "digest")?;
    match entry.compressor {
        IDENTITY => store.put(digest, &entry.data).map(|()| digest),
        ZSTD => {
            let mut upload = store.upload(digest)?;
            Decompressor::new()?.decompress(&entry.data, |piece| upload.append(piece))?;
            upload.commit().map(|()| digest)
        }
        other => Err(Error::Invalid(format!("compressor {other} is unsupported; use ZSTD"))),
    }
}

pub(super) async fn read(
    store: &Store,
    function: DigestFunction,
    request: reapi::BatchReadBlobsRequest,
) -> Result<Vec<ReadEntry>> {
    check_limits(request.digests.iter().map(|digest| digest.size_bytes.max(0) as u64))?;
    let parsed: Vec<_> =
        request.digests.iter().map(|digest| Digest::from_proto(function, digest)).collect();
    let valid: Vec<_> = parsed.iter().flatten().copied().collect();
    let mut blobs = store.read(&valid).await?.into_iter();
    let entry = |(digest, parsed): (reapi::Digest, Result<Digest>)| {
        let blob = parsed
            .and_then(|digest| blobs.next().flatten().ok_or_else(|| Error::Missing(vec![digest])));
        let (data, error) = match blob {
            Ok(data) => (data.into(), None),
            Err(error) => (Vec::new(), Some(error)),
        };
        ReadEntry { digest: Some(digest), data, compressor: IDENTITY, status: status_of(error) }
    };
    let entries = request.digests.into_iter().zip(parsed).map(entry).collect();
    if !request.acceptable_compressors.contains(&ZSTD) {
        return Ok(entries);
    }
    blocking(move || compress(entries)).await
}

fn compress(mut entries: Vec<ReadEntry>) -> Result<Vec<ReadEntry>> {
    let mut compressor = zstd::bulk::Compressor::new(LEVEL)?;
    for entry in &mut entries {
        let compressed = compressor.compress(&entry.data)?;
        if compressed.len() < entry.data.len() {
            (entry.data, entry.compressor) = (compressed, ZSTD);
        }
    }
    Ok(entries)
}
