//! The ContentAddressableStorage service.

use futures_util::{StreamExt, stream};
use headrace_cas::Digest;
use headrace_cas::proto::reapi;
use headrace_cas::proto::reapi::content_addressable_storage_server::ContentAddressableStorage;
use tonic::{Request, Response, Status, Streaming};

use super::batch;
use super::tree_pages::TreePages;
use crate::service::{Replies, Reply, Service};

fn no_chunking<T>() -> Reply<T> {
    Err(Status::unimplemented("this server neither splits nor splices blobs"))
}

#[tonic::async_trait]
impl ContentAddressableStorage for Service {
    async fn find_missing_blobs(
        &self,
        request: Request<reapi::FindMissingBlobsRequest>,
    ) -> Reply<reapi::FindMissingBlobsResponse> {
        let request = request.into_inner();
        let function = self.config.function(&request.instance_name, request.digest_function)?;
        let digests = request.blob_digests.iter().map(|each| Digest::from_proto(function, each));
        let missing = self.store.missing(&digests.collect::<Result<Vec<_>, _>>()?).await?;
        let missing_blob_digests = missing.iter().map(Digest::to_proto).collect();
        Ok(Response::new(reapi::FindMissingBlobsResponse { missing_blob_digests }))
    }

    async fn batch_update_blobs(
        &self,
        request: Request<reapi::BatchUpdateBlobsRequest>,
    ) -> Reply<reapi::BatchUpdateBlobsResponse> {
        let request = request.into_inner();
        let function = self.config.function(&request.instance_name, request.digest_function)?;
        let responses = batch::update(&self.store, function, request.requests).await?;
        Ok(Response::new(reapi::BatchUpdateBlobsResponse { responses }))
    }

    async fn batch_read_blobs(
        &self,
        request: Request<reapi::BatchReadBlobsRequest>,
    ) -> Reply<reapi::BatchReadBlobsResponse> {
        let request = request.into_inner();
        let function = self.config.function(&request.instance_name, request.digest_function)?;
        let responses = batch::read(&self.store, function, request).await?;
        Ok(Response::new(reapi::BatchReadBlobsResponse { responses }))
    }

    type GetTreeStream = Replies<reapi::GetTreeResponse>;

    async fn get_tree(
        &self,
        request: Request<reapi::GetTreeRequest>,
    ) -> Reply<Self::GetTreeStream> {
        let request = request.into_inner();
        let function = self.config.function(&request.instance_name, request.digest_function)?;
        let pages = TreePages::open(self.store.clone(), function, &request).await?;
        Ok(Response::new(stream::try_unfold(pages, TreePages::next).boxed()))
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
