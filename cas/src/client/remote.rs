//! A store behind gRPC.

use std::collections::HashMap;
use std::fs::File;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::OnceCell;
use tonic::{Code, Request, Response, Status};

use super::channel::Channel;
use super::retry::within;
use super::{BUCKET_FAILING_HEADER, Backend, DISK_ONLY_HEADER, MAX_BATCH_BYTES, MAX_MESSAGE_BYTES};
use crate::blocking::{blocking, read_exact_at};
use crate::proto::reapi::action_cache_client::ActionCacheClient;
use crate::proto::reapi::batch_read_blobs_response::Response as ReadEntry;
use crate::proto::reapi::batch_update_blobs_request::Request as UpdateEntry;
use crate::proto::reapi::capabilities_client::CapabilitiesClient;
use crate::proto::reapi::content_addressable_storage_client::ContentAddressableStorageClient;
use crate::proto::{reapi, rpc};
use crate::{Digest, Error, Result};

const ZSTD: i32 = reapi::compressor::Value::Zstd as i32;
pub(super) const ZSTD_LEVEL: i32 = 1;
/// Less than this crosses a network sooner than it would change threads to be compressed.
const MIN_COMPRESSED_BATCH_BYTES: u64 = 16 << 10;

#[derive(Debug)]
pub(super) struct Remote {
    pub(super) channel: Channel,
    pub(super) stall_timeout: Duration,
    /// Sets its uploads apart from those of other clients.
    pub(super) uuid: u128,
    offers: OnceCell<Offers>,
}

/// What a store's capabilities say that it takes.
#[derive(Clone, Copy, Debug)]
pub(super) struct Offers {
    pub(super) zstd_streams: bool,
    zstd_batches: bool,
}

impl Remote {
    pub(super) fn new(channel: Channel, stall_timeout: Duration) -> Self {
        Self { channel, stall_timeout, uuid: fastrand::u128(..), offers: OnceCell::new() }
    }

    fn storage(&self) -> ContentAddressableStorageClient<Channel> {
        ContentAddressableStorageClient::new(self.channel.clone())
            .max_decoding_message_size(MAX_MESSAGE_BYTES)
    }

    /// Every role that may write results may also read and write blobs.
    pub(super) async fn check(&self) -> Result<()> {
        let reply = self.capabilities().await?;
        if reply.metadata().contains_key(BUCKET_FAILING_HEADER) {
            return Err(Error::Unavailable("the gateway cannot use its bucket".into()));
        }
        let cache = reply.into_inner();
        if cache.action_cache_update_capabilities.is_some_and(|update| update.update_enabled) {
            return Ok(());
        }
        Err(Error::Denied("the token may not write results: that takes the role worker".into()))
    }

    /// Asked once. A store that does not say gets plain data.
    pub(super) async fn offers(&self) -> Result<Offers> {
        let ask = async || {
            let cache = match within(self.stall_timeout, self.capabilities()).await? {
                Err(status) if status.code() == Code::Unimplemented => Default::default(),
                reply => reply?.into_inner(),
            };
            Ok(Offers {
                zstd_streams: cache.supported_compressors.contains(&ZSTD),
                zstd_batches: cache.supported_batch_update_compressors.contains(&ZSTD),
            })
        };
        self.offers.get_or_try_init(ask).await.copied()
    }

    async fn capabilities(&self) -> Result<Response<reapi::CacheCapabilities>, Status> {
        let mut client = CapabilitiesClient::new(self.channel.clone());
        let reply = client.get_capabilities(reapi::GetCapabilitiesRequest::default()).await?;
        Ok(reply.map(|all| all.cache_capabilities.unwrap_or_default()))
    }

    async fn find_missing(&self, digests: &[Digest], only_on_disk: bool) -> Result<Vec<Digest>> {
        let function = function_of(digests.first());
        let mut request = Request::new(reapi::FindMissingBlobsRequest {
            blob_digests: digests.iter().map(Digest::to_proto).collect(),
            digest_function: function.to_proto(),
            ..Default::default()
        });
        if only_on_disk {
            request.metadata_mut().insert(DISK_ONLY_HEADER, 1.into());
        }
        let reply = self.storage().find_missing_blobs(request).await?.into_inner();
        let parse = |digest| Digest::from_proto(function, digest).map_err(damaged);
        reply.missing_blob_digests.iter().map(parse).collect()
    }
}

pub(super) fn resource_name(digest: Digest, compressed: bool) -> String {
    let name = digest.blob_name();
    if compressed { name.replacen("blobs/", "compressed-blobs/zstd/", 1) } else { name }
}

fn is_worth_compressing(digests: impl Iterator<Item = Digest>) -> bool {
    digests.map(|digest| digest.size_bytes()).sum::<u64>() >= MIN_COMPRESSED_BATCH_BYTES
}

/// Leaves plain each entry that zstd does not shorten. Blocks.
fn compress(mut entries: Vec<UpdateEntry>) -> Result<Vec<UpdateEntry>> {
    let mut compressor = zstd::bulk::Compressor::new(ZSTD_LEVEL)?;
    for entry in &mut entries {
        let compressed = compressor.compress(&entry.data)?;
        if compressed.len() < entry.data.len() {
            (entry.data, entry.compressor) = (compressed, ZSTD);
        }
    }
    Ok(entries)
}

/// The checked blobs of a reply to a request for `asked`. Blocks, if they are large.
fn unpack(asked: &[Digest], entries: Vec<ReadEntry>) -> Result<Vec<Option<Bytes>>> {
    let mut found: HashMap<_, _> = asked.iter().map(|digest| (*digest, None)).collect();
    let mut decompressor = None;
    for mut blob in entries {
        if blob.status.as_ref().is_some_and(|status| status.code == Code::NotFound as i32) {
            continue;
        }
        check(blob.status)?;
        let digest = Digest::required(function_of(asked.first()), blob.digest.as_ref(), "digest");
        let digest = digest.map_err(damaged)?;
        let Some(place) = found.get_mut(&digest) else { continue };
        if blob.compressor == ZSTD {
            let decompressor = match &mut decompressor {
                Some(decompressor) => decompressor,
                none => none.insert(zstd::bulk::Decompressor::new()?),
            };
            let plain = decompressor.decompress(&blob.data, digest.size_bytes() as usize);
            blob.data = plain.map_err(|cause| damaged(Error::Invalid(cause.to_string())))?;
        }
        digest.verify(&blob.data).map_err(damaged)?;
        *place = Some(Bytes::from(blob.data));
    }
    Ok(asked.iter().map(|digest| found[digest].clone()).collect())
}

/// Wrong data from a store is the store's fault, never the action's.
pub(super) fn damaged(cause: Error) -> Error {
    Error::Unavailable(format!("the blob store sent damaged data: {cause}"))
}

fn check(status: Option<rpc::Status>) -> Result<()> {
    match status.filter(|status| status.code != Code::Ok as i32) {
        Some(status) => Err(Error::from_code(Code::from(status.code), &status.message)),
        None => Ok(()),
    }
}

fn function_of(digest: Option<&Digest>) -> crate::DigestFunction {
    digest.map(Digest::function).unwrap_or_default()
}

#[async_trait::async_trait]
impl Backend for Remote {
    async fn missing(&self, digests: &[Digest]) -> Result<Vec<Digest>> {
        self.find_missing(digests, false).await
    }

    async fn is_on_disk(&self, digest: Digest) -> Result<bool> {
        Ok(self.find_missing(&[digest], true).await?.is_empty())
    }

    async fn read(&self, digests: &[Digest]) -> Result<Vec<Option<Bytes>>> {
        if let [large] = digests
            && large.size_bytes() > MAX_BATCH_BYTES
        {
            return match self.read_streamed(*large).await {
                Err(Error::Missing(_)) => Ok(vec![None]),
                outcome => Ok(vec![Some(outcome?)]),
            };
        }
        let is_large = is_worth_compressing(digests.iter().copied());
        let request = reapi::BatchReadBlobsRequest {
            digests: digests.iter().map(Digest::to_proto).collect(),
            digest_function: function_of(digests.first()).to_proto(),
            // A store that has no zstd answers in plain.
            acceptable_compressors: Vec::from_iter(is_large.then_some(ZSTD)),
            ..Default::default()
        };
        let entries = self.storage().batch_read_blobs(request).await?.into_inner().responses;
        if !is_large {
            return unpack(digests, entries);
        }
        let digests = digests.to_vec();
        blocking(move || unpack(&digests, entries)).await
    }

    async fn write(&self, blobs: &[(Digest, Bytes)]) -> Result<()> {
        if let [(digest, data)] = blobs
            && digest.size_bytes() > MAX_BATCH_BYTES
        {
            if data.len() as u64 != digest.size_bytes() {
                return digest.verify(data);
            }
            let read = |at: u64, len| std::future::ready(Ok(data[at as usize..][..len].to_vec()));
            return self.write_streamed(*digest, read).await;
        }
        let entry = |(digest, data): &(Digest, Bytes)| UpdateEntry {
            digest: Some(digest.to_proto()),
            data: data.to_vec(),
            ..Default::default()
        };
        let mut requests = blobs.iter().map(entry).collect();
        if is_worth_compressing(blobs.iter().map(|blob| blob.0))
            && self.offers().await?.zstd_batches
        {
            requests = blocking(move || compress(requests)).await?;
        }
        let request = reapi::BatchUpdateBlobsRequest {
            requests,
            digest_function: function_of(blobs.first().map(|blob| &blob.0)).to_proto(),
            ..Default::default()
        };
        let reply = self.storage().batch_update_blobs(request).await?.into_inner();
        reply.responses.into_iter().try_for_each(|blob| check(blob.status))
    }

    async fn download(&self, digest: Digest, file: Arc<File>) -> Result<()> {
        self.download_streamed(digest, file).await
    }

    async fn upload(&self, digest: Digest, file: Arc<File>) -> Result<()> {
        let read = |offset, len| read_exact_at(file.clone(), offset, len);
        self.write_streamed(digest, read).await
    }

    async fn cache_result(
        &self,
        instance: &str,
        action: Digest,
        result: &reapi::ActionResult,
    ) -> Result<()> {
        let request = reapi::UpdateActionResultRequest {
            instance_name: instance.into(),
            action_digest: Some(action.to_proto()),
            action_result: Some(result.clone()),
            digest_function: action.function().to_proto(),
            ..Default::default()
        };
        let mut client = ActionCacheClient::new(self.channel.clone())
            .max_decoding_message_size(MAX_MESSAGE_BYTES);
        client.update_action_result(request).await?;
        Ok(())
    }
}
