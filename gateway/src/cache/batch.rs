//! Many small blobs in one call, each with a status of its own.

use std::borrow::Cow;

use headrace_cas::proto::reapi::batch_read_blobs_response::Response as ReadEntry;
use headrace_cas::proto::reapi::batch_update_blobs_request::Request as UpdateEntry;
use headrace_cas::proto::reapi::batch_update_blobs_response::Response as UpdateOutcome;
use headrace_cas::proto::reapi::{self, compressor};
use headrace_cas::proto::{self, rpc};
use headrace_cas::{
    Digest, DigestFunction, Error, MAX_BATCH_BYTES, MAX_MESSAGE_BYTES, Result, Store, blocking,
};

use crate::compression::{self, Decompressor};
use crate::service::Service;

pub(crate) const IDENTITY: i32 = compressor::Value::Identity as i32;
pub(crate) const ZSTD: i32 = compressor::Value::Zstd as i32;
/// A reply takes far more memory for an empty entry than its request did.
const MAX_BATCH_BLOBS: usize = 200_000;
/// What an entry of a reply takes beside its blob.
const ENTRY_BYTES: u64 = 512;
/// Less than this does not queue for the disk behind large uploads.
const MAX_UNQUEUED_BYTES: u64 = 64 << 10;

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
    service: &Service,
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
    let (store, room) = (service.store.clone(), service.activity.room.clone());
    let is_large = entries.iter().map(|entry| entry.data.len() as u64).sum::<u64>()
        + inflated_bytes
        > MAX_UNQUEUED_BYTES;
    let turn = if is_large { service.disk_turns.acquire().await.ok() } else { None };
    let (outcomes, stored) = blocking(move || {
        let parts = entries.iter().map(|entry| {
            let digest = Digest::required(function, entry.digest.as_ref(), "digest");
            (digest, entry.compressor, &entry.data[..])
        });
        let (mut stored, results) = (Vec::new(), put_entries(&store, parts));
        let outcome = |(entry, result): (UpdateEntry, Result<Digest>)| {
            let error = result.map(|digest| stored.push(digest)).inspect_err(|it| room.note(it));
            UpdateOutcome { status: status_of(error.err()), digest: entry.digest }
        };
        Ok((entries.into_iter().zip(results).map(outcome).collect(), stored))
    })
    .await?;
    drop(turn);
    service.store.share(&stored).await?;
    Ok(outcomes)
}

/// Stores blobs, each with its compressor, in as few writes as keeps what they expand to small. Blocks.
pub(crate) fn put_entries<'a>(
    store: &Store,
    entries: impl ExactSizeIterator<Item = (Result<Digest>, i32, &'a [u8])>,
) -> Vec<Result<Digest>> {
    let (count, mut outcomes) = (entries.len(), Vec::with_capacity(entries.len()));
    let (mut group, mut group_bytes) = (Vec::new(), 0);
    for (at, (digest, compressor, sent)) in entries.enumerate() {
        let unpacked = digest.and_then(|digest| unpack(store, digest, compressor, sent));
        outcomes.push(unpacked.map(|(digest, data)| {
            group_bytes += data.as_ref().map_or(0, |data| data.len() as u64);
            group.extend(data.map(|data| (at, digest, data)));
            digest
        }));
        if group_bytes >= MAX_BATCH_BYTES || at + 1 == count {
            let blobs: Vec<_> = group.iter().map(|(_, digest, data)| (*digest, &**data)).collect();
            for (outcome, (at, digest, _)) in store.put_all(&blobs).into_iter().zip(&group) {
                outcomes[*at] = outcome.map(|()| *digest);
            }
            (group, group_bytes) = (Vec::new(), 0);
        }
    }
    outcomes
}

/// An entry's blob. One that expands to much is stored here, piece by piece, and not given.
fn unpack<'a>(
    store: &Store,
    digest: Digest,
    compressor: i32,
    sent: &'a [u8],
) -> Result<(Digest, Option<Cow<'a, [u8]>>)> {
    match compressor {
        IDENTITY => Ok((digest, Some(Cow::Borrowed(sent)))),
        ZSTD if digest.size_bytes() > MAX_UNQUEUED_BYTES => {
            let mut upload = store.upload(digest)?;
            Decompressor::lend(|it| it.decompress(sent, |piece| upload.append(piece)))?;
            upload.commit().map(|()| (digest, None))
        }
        ZSTD => {
            let mut data = Vec::with_capacity(digest.size_bytes() as usize);
            let add = |piece: &[u8]| {
                if (data.len() + piece.len()) as u64 > digest.size_bytes() {
                    return Err(Error::Invalid(format!("the data is longer than blob {digest}")));
                }
                data.extend_from_slice(piece);
                Ok(())
            };
            Decompressor::lend(|it| it.decompress(sent, add))?;
            Ok((digest, Some(data.into())))
        }
        other => Err(Error::Invalid(format!("compressor {other} is unsupported; use ZSTD"))),
    }
}

/// The memory that a reply takes: its blobs as they are read, in their entries, and encoded.
pub(super) fn bytes_to_read(request: &reapi::BatchReadBlobsRequest) -> Result<u64> {
    let sizes = request.digests.iter().map(|digest| digest.size_bytes.max(0) as u64);
    check_limits(sizes.clone())?;
    Ok(sizes.map(|size_bytes| 3 * size_bytes + ENTRY_BYTES).sum())
}

/// The request has passed [`bytes_to_read`].
pub(super) async fn read(
    store: &Store,
    function: DigestFunction,
    request: reapi::BatchReadBlobsRequest,
) -> Result<Vec<ReadEntry>> {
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
    for entry in &mut entries {
        let compressed = compression::compress(&entry.data)?;
        if compressed.len() < entry.data.len() {
            (entry.data, entry.compressor) = (compressed, ZSTD);
        }
    }
    Ok(entries)
}
