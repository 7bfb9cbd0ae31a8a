//! The Push service.

use headrace_cas::Digest;
use headrace_cas::proto::asset::push_server::Push;
use headrace_cas::proto::asset::{
    PushBlobRequest, PushBlobResponse, PushDirectoryRequest, PushDirectoryResponse,
};
use headrace_cas::proto::protobuf::Timestamp;
use headrace_cas::proto::reapi;
use tonic::{Request, Response, Status};

use super::association::{Asset, Key, Kind, References};
use super::query::Query;
use crate::service::{Reply, Service};

/// Each URI's association repeats them.
const MAX_REFERENCES: usize = 10_000;

impl Service {
    async fn push(
        &self,
        kind: Kind,
        query: &Query,
        digest: Digest,
        expire_at: Option<Timestamp>,
        [blobs, directories]: [&[reapi::Digest]; 2],
    ) -> Result<(), Status> {
        if blobs.len() + directories.len() > MAX_REFERENCES {
            let fault = format!("an asset has more than {MAX_REFERENCES} references");
            return Err(Status::invalid_argument(fault));
        }
        let parse = |digests: &[reapi::Digest]| {
            let digests = digests.iter().map(|it| Digest::from_proto(query.function, it));
            digests.collect::<Result<_, _>>()
        };
        let references = References { blobs: parse(blobs)?, directories: parse(directories)? };
        // A proxy that copies the field sets it to zero where the client left it out.
        let asset =
            Asset { digest, expires_at: expire_at.filter(|it| *it != Timestamp::default()) };
        for index in 0..query.uris.len() {
            let stored = asset.put(&self.store, Key::of_uri(kind, query, index), &references).await;
            stored.inspect_err(|error| self.activity.room.note(error))?;
        }
        Ok(())
    }
}

#[tonic::async_trait]
impl Push for Service {
    async fn push_blob(&self, request: Request<PushBlobRequest>) -> Reply<PushBlobResponse> {
        let it = request.into_inner();
        let query = Query::parse(
            &self.config,
            it.instance_name,
            it.digest_function,
            it.uris,
            it.qualifiers,
        )?;
        let digest = Digest::required(query.function, it.blob_digest.as_ref(), "blob_digest")?;
        // Other algorithms would need the blob to be read. There the caller is trusted.
        let differs = |hash: Option<String>| hash.is_some_and(|hash| hash != digest.hex());
        if !query.checksums.is_empty()
            && query.checksums.iter().all(|checksum| differs(checksum.as_hash_of(query.function)))
        {
            return Err(Status::invalid_argument("blob_digest does not match checksum.sri"));
        }
        let references = [&*it.references_blobs, &it.references_directories];
        self.push(Kind::PushedBlob, &query, digest, it.expire_at, references).await?;
        Ok(Response::new(PushBlobResponse {}))
    }

    async fn push_directory(
        &self,
        request: Request<PushDirectoryRequest>,
    ) -> Reply<PushDirectoryResponse> {
        let it = request.into_inner();
        let query = Query::parse(
            &self.config,
            it.instance_name,
            it.digest_function,
            it.uris,
            it.qualifiers,
        )?;
        let root = it.root_directory_digest.as_ref();
        let root = Digest::required(query.function, root, "root_directory_digest")?;
        let references = [&*it.references_blobs, &it.references_directories];
        self.push(Kind::PushedDirectory, &query, root, it.expire_at, references).await?;
        Ok(Response::new(PushDirectoryResponse {}))
    }
}
