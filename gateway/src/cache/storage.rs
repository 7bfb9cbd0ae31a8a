//! The ContentAddressableStorage service.

use std::sync::Arc;

use futures_util::{StreamExt, stream};
use headrace_cas::proto::reapi;
use headrace_cas::proto::reapi::content_addressable_storage_server::ContentAddressableStorage;
use headrace_cas::{DISK_ONLY_HEADER, Digest, MAX_BATCH_BYTES};
use tonic::{Request, Response, Status, Streaming};

use super::batch;
use super::tree_pages::TreePages;
use crate::memory::Reservation;
use crate::service::{Replies, Reply, Service};

/// A page as it is decoded, and two that wait to be sent.
const TREE_BYTES: u64 = 4 * MAX_BATCH_BYTES;

impl Service {
    /// Memory for a reply. A large request has brought some, and must not wait while it holds that.
    pub(super) async fn reserve<T>(&self, call: &Request<T>, bytes: u64) -> Arc<Reservation> {
        let Some(brought) = call.extensions().get::<Arc<Reservation>>() else {
            return Arc::new(self.connection(call).memory.reserve(bytes).await);
        };
        brought.grow_to(bytes);
        brought.clone()
    }
}

pub(super) fn reply_holding<T>(message: T, reservation: Arc<Reservation>) -> Response<T> {
    let mut response = Response::new(message);
    response.extensions_mut().insert(reservation);
    response
}

fn no_chunking<T>() -> Reply<T> {
    Err(Status::unimplemented("this server neither splits nor splices blobs"))
}

#[tonic::async_trait]
impl ContentAddressableStorage for Service {
    async fn find_missing_blobs(
        &self,
        request: Request<reapi::FindMissingBlobsRequest>,
    ) -> Reply<reapi::FindMissingBlobsResponse> {
        let only_on_disk = request.metadata().contains_key(DISK_ONLY_HEADER);
        let request = request.into_inner();
        let function = self.config.function(&request.instance_name, request.digest_function)?;
        let digests = request.blob_digests.iter().map(|each| Digest::from_proto(function, each));
        let mut missing = digests.collect::<Result<Vec<_>, _>>()?;
        match only_on_disk {
            true if missing.len() > 1 => {
                return Err(Status::invalid_argument(format!(
                    "{DISK_ONLY_HEADER} takes one digest"
                )));
            }
            true => missing.retain(|digest| !self.store.is_on_disk(*digest)),
            false => missing = self.store.missing(&missing).await?,
        }
        let missing_blob_digests = missing.iter().map(Digest::to_proto).collect();
        Ok(Response::new(reapi::FindMissingBlobsResponse { missing_blob_digests }))
    }

    async fn batch_update_blobs(
        &self,
        request: Request<reapi::BatchUpdateBlobsRequest>,
    ) -> Reply<reapi::BatchUpdateBlobsResponse> {
        let request = request.into_inner();
        let function = self.config.function(&request.instance_name, request.digest_function)?;
        let responses = batch::update(self, function, request.requests).await?;
        Ok(Response::new(reapi::BatchUpdateBlobsResponse { responses }))
    }

    async fn batch_read_blobs(
        &self,
        request: Request<reapi::BatchReadBlobsRequest>,
    ) -> Reply<reapi::BatchReadBlobsResponse> {
        let reservation = self.reserve(&request, batch::bytes_to_read(request.get_ref())?).await;
        let request = request.into_inner();
        let function = self.config.function(&request.instance_name, request.digest_function)?;
        let responses = batch::read(&self.store, function, request).await?;
        Ok(reply_holding(reapi::BatchReadBlobsResponse { responses }, reservation))
    }

    type GetTreeStream = Replies<reapi::GetTreeResponse>;

    async fn get_tree(
        &self,
        request: Request<reapi::GetTreeRequest>,
    ) -> Reply<Self::GetTreeStream> {
        let reservation = self.reserve(&request, TREE_BYTES).await;
        let request = request.into_inner();
        let function = self.config.function(&request.instance_name, request.digest_function)?;
        let pages = TreePages::open(self.store.clone(), function, &request).await?;
        Ok(reply_holding(stream::try_unfold(pages, TreePages::next).boxed(), reservation))
    }

    async fn split_blob(
        &self,
        _: Request<reapi::SplitBlobRequest>,
    ) -> Reply<reapi::SplitBlobResponse> {
        no_chunking()
    }

    type GetChunkMappingStream = Replies<reapi::GetChunkMappingResponse>;

    async fn get_chunk_mapping(
        &self,
        _: Request<reapi::GetChunkMappingRequest>,
    ) -> Reply<Self::GetChunkMappingStream> {
        no_chunking()
    }

    async fn splice_blob(
        &self,
        _: Request<reapi::SpliceBlobRequest>,
    ) -> Reply<reapi::SpliceBlobResponse> {
        no_chunking()
    }

    async fn register_chunk_mapping(
        &self,
        _: Request<Streaming<reapi::RegisterChunkMappingRequest>>,
    ) -> Reply<reapi::RegisterChunkMappingResponse> {
        no_chunking()
    }
}
