//! A store behind gRPC.

use std::collections::HashMap;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream;
use tokio::sync::mpsc;
use tonic::{Code, Status, Streaming};

use super::channel::Channel;
use super::retry::within;
use super::{Backend, MAX_BATCH_BYTES, MAX_MESSAGE_BYTES};
use crate::blocking::{blocking, read_exact_at};
use crate::proto::bytestream::byte_stream_client::ByteStreamClient;
use crate::proto::bytestream::{ReadRequest, ReadResponse, WriteRequest};
use crate::proto::reapi::action_cache_client::ActionCacheClient;
use crate::proto::reapi::capabilities_client::CapabilitiesClient;
use crate::proto::reapi::content_addressable_storage_client::ContentAddressableStorageClient;
use crate::proto::{reapi, rpc};
use crate::{Digest, Error, Hasher, Result};

const CHUNK_BYTES: u64 = 512 << 10;

#[derive(Debug)]
pub(super) struct Remote {
    pub(super) channel: Channel,
    pub(super) stall_timeout: Duration,
}

impl Remote {
    fn storage(&self) -> ContentAddressableStorageClient<Channel> {
        ContentAddressableStorageClient::new(self.channel.clone())
            .max_decoding_message_size(MAX_MESSAGE_BYTES)
    }

    /// Every role that may write results may also read and write blobs.
    pub(super) async fn check_permissions(&self) -> Result<()> {
        let mut client = CapabilitiesClient::new(self.channel.clone());
        let reply = client.get_capabilities(reapi::GetCapabilitiesRequest::default()).await?;
        let cache = reply.into_inner().cache_capabilities.unwrap_or_default();
        if cache.action_cache_update_capabilities.is_some_and(|update| update.update_enabled) {
            return Ok(());
        }
        Err(Error::Denied("the token may not write results: that takes the role worker".into()))
    }

    async fn open(&self, digest: Digest) -> Result<Download> {
        let request = ReadRequest { resource_name: digest.blob_name(), ..Default::default() };
        let mut client = ByteStreamClient::new(self.channel.clone());
        let reply = within(self.stall_timeout, client.read(request)).await?;
        Ok(Download {
            chunks: reply.map_err(|status| read_error(digest, status))?.into_inner(),
            digest,
            received_bytes: 0,
            stall_timeout: self.stall_timeout,
        })
    }

    async fn read_streamed(&self, digest: Digest) -> Result<Bytes> {
        let mut download = self.open(digest).await?;
        let mut data = Vec::new();
        while let Some(chunk) = download.next().await? {
            data.extend_from_slice(&chunk);
        }
        digest.verify(&data).map_err(damaged)?;
        Ok(data.into())
    }

    /// Streams the chunks that `read(offset, len)` gives.
    async fn write_streamed<F: Future<Output = Result<Vec<u8>>>>(
        &self,
        digest: Digest,
        read: impl Fn(u64, usize) -> F,
    ) -> Result<()> {
        let (sender, mut receiver) = mpsc::channel(2);
        let mut client = ByteStreamClient::new(self.channel.clone());
        let mut reply =
            Box::pin(client.write(stream::poll_fn(move |task| receiver.poll_recv(task))));
        let send = async move {
            let mut name = format!("uploads/{:032x}/{}", fastrand::u128(..), digest.blob_name());
            for offset in (0..digest.size_bytes().max(1)).step_by(CHUNK_BYTES as usize) {
                let len = CHUNK_BYTES.min(digest.size_bytes() - offset);
                let request = WriteRequest {
                    resource_name: std::mem::take(&mut name),
                    write_offset: offset as i64,
                    finish_write: offset + len == digest.size_bytes(),
                    data: read(offset, len as usize).await?,
                };
                if within(self.stall_timeout, sender.send(request)).await?.is_err() {
                    break;
                }
            }
            Ok::<_, Error>(())
        };
        // The store answers early when it has the blob already.
        let reply = tokio::select! {
            reply = &mut reply => reply,
            sent = send => {
                sent?;
                within(self.stall_timeout, reply).await?
            }
        };
        match reply?.into_inner().committed_size {
            committed if committed == digest.size_bytes() as i64 => Ok(()),
            committed => Err(Error::Unavailable(format!("{committed} bytes of {digest} arrived"))),
        }
    }
}

struct Download {
    chunks: Streaming<ReadResponse>,
    digest: Digest,
    received_bytes: u64,
    stall_timeout: Duration,
}

impl Download {
    async fn next(&mut self) -> Result<Option<Vec<u8>>> {
        let message = within(self.stall_timeout, self.chunks.message()).await?;
        let Some(chunk) = message.map_err(|status| read_error(self.digest, status))? else {
            return Ok(None);
        };
        self.received_bytes += chunk.data.len() as u64;
        if self.received_bytes > self.digest.size_bytes() {
            return Err(damaged(Error::Invalid(format!("{} is too long", self.digest))));
        }
        Ok(Some(chunk.data))
    }
}

fn read_error(digest: Digest, status: Status) -> Error {
    if status.code() == Code::NotFound { Error::Missing(vec![digest]) } else { status.into() }
}

/// Wrong data from a store is the store's fault, never the action's.
fn damaged(cause: Error) -> Error {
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
        let function = function_of(digests.first());
        let request = reapi::FindMissingBlobsRequest {
            blob_digests: digests.iter().map(Digest::to_proto).collect(),
            digest_function: function.to_proto(),
            ..Default::default()
        };
        let reply = self.storage().find_missing_blobs(request).await?.into_inner();
        let parse = |digest| Digest::from_proto(function, digest).map_err(damaged);
        reply.missing_blob_digests.iter().map(parse).collect()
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
        let function = function_of(digests.first());
        let request = reapi::BatchReadBlobsRequest {
            digests: digests.iter().map(Digest::to_proto).collect(),
            digest_function: function.to_proto(),
            ..Default::default()
        };
        let mut found = HashMap::new();
        for blob in self.storage().batch_read_blobs(request).await?.into_inner().responses {
            if blob.status.as_ref().is_some_and(|status| status.code == Code::NotFound as i32) {
                continue;
            }
            check(blob.status)?;
            let digest =
                Digest::required(function, blob.digest.as_ref(), "digest").map_err(damaged)?;
            digest.verify(&blob.data).map_err(damaged)?;
            found.insert(digest, Bytes::from(blob.data));
        }
        Ok(digests.iter().map(|digest| found.get(digest).cloned()).collect())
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
        let entry = |(digest, data): &(Digest, Bytes)| reapi::batch_update_blobs_request::Request {
            digest: Some(digest.to_proto()),
            data: data.to_vec(),
            ..Default::default()
        };
        let request = reapi::BatchUpdateBlobsRequest {
            requests: blobs.iter().map(entry).collect(),
            digest_function: function_of(blobs.first().map(|blob| &blob.0)).to_proto(),
            ..Default::default()
        };
        let reply = self.storage().batch_update_blobs(request).await?.into_inner();
        reply.responses.into_iter().try_for_each(|blob| check(blob.status))
    }

    async fn download(&self, digest: Digest, file: Arc<File>) -> Result<()> {
        let mut download = self.open(digest).await?;
        let mut hasher = Hasher::new(digest.function());
        while let Some(chunk) = download.next().await? {
            let (file, offset) = (file.clone(), download.received_bytes - chunk.len() as u64);
            hasher = blocking(move || {
                file.write_all_at(&chunk, offset)?;
                hasher.update(&chunk);
                Ok(hasher)
            })
            .await?;
        }
        digest.expect(hasher.finish()).map_err(damaged)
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
