//! The ByteStream service: blobs of any size, and the output of running actions.

mod committed;
mod read;
pub(crate) mod resource;
mod sink;
mod small;
mod uploads;
mod write;

use headrace_cas::proto::bytestream::byte_stream_server::ByteStream;
use headrace_cas::proto::bytestream::{
    QueryWriteStatusRequest, QueryWriteStatusResponse, ReadRequest, ReadResponse, WriteRequest,
    WriteResponse,
};
use tonic::{Request, Response, Status, Streaming};

use self::committed::SizeConvention;
use self::resource::{BlobName, UploadName};
pub(crate) use self::small::SmallWrites;
pub(crate) use self::uploads::Uploads;
use crate::caller::Caller;
use crate::execution::{OperationName, Requester, read_output};
use crate::service::{Replies, Reply, Service};

pub(crate) use self::read::read_blob;

#[tonic::async_trait]
impl ByteStream for Service {
    type ReadStream = Replies<ReadResponse>;

    async fn read(&self, request: Request<ReadRequest>) -> Reply<Self::ReadStream> {
        let &ReadRequest { ref resource_name, read_offset, read_limit } = request.get_ref();
        let offset = u64::try_from(read_offset)
            .map_err(|_| Status::out_of_range(format!("read_offset {read_offset} is negative")))?;
        let limit = u64::try_from(read_limit).map_err(|_| {
            Status::invalid_argument(format!("read_limit {read_limit} is negative"))
        })?;
        let range = offset..if limit == 0 { u64::MAX } else { offset + limit };
        if let Some((operation, stream)) = OperationName::parse_stream(resource_name) {
            let output =
                read_output(self.clone(), Requester::of(&request), operation, stream, range);
            return output.await.map(Response::new);
        }
        let BlobName { digest, compressed } = BlobName::parse(&self.config, resource_name)?;
        if compressed && limit != 0 {
            return Err(Status::invalid_argument("a compressed read takes no read_limit"));
        }
        if offset > digest.size_bytes() {
            return Err(Status::out_of_range(format!(
                "read_offset {offset} is past blob {digest}"
            )));
        }
        read_blob(&self.store, &self.connection(&request).memory, digest, range, compressed).await
    }

    async fn write(&self, request: Request<Streaming<WriteRequest>>) -> Reply<WriteResponse> {
        let (metadata, extensions, messages) = request.into_parts();
        let head = Request::from_parts(metadata, extensions, ());
        let convention = || SizeConvention::of(&Caller::of(&head));
        let committed_size =
            write::write(self, self.connection(&head), convention, messages).await?;
        Ok(Response::new(WriteResponse { committed_size }))
    }

    async fn query_write_status(
        &self,
        request: Request<QueryWriteStatusRequest>,
    ) -> Reply<QueryWriteStatusResponse> {
        let name = UploadName::parse(&self.config, &request.get_ref().resource_name)?;
        // In this order, an upload that ends between the two looks is still seen to be complete.
        // An unknown one is at 0 rather than NOT_FOUND, which Bazel would not retry.
        let resumable_bytes = self.uploads.resumable_bytes(&name);
        let complete = self.store.missing(&[name.blob.digest]).await?.is_empty();
        let committed_bytes =
            if complete { name.blob.digest.size_bytes() } else { resumable_bytes };
        let committed_size = committed_bytes as i64;
        Ok(Response::new(QueryWriteStatusResponse { committed_size, complete }))
    }
}
