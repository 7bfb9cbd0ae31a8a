//! The Fetch service. A bad request fails the call; a failure to get the asset is in the response.

use std::sync::Arc;
use std::time::Duration;

use headrace_access::Permission;
use headrace_cas::proto::asset::fetch_server::Fetch;
use headrace_cas::proto::asset::{
    FetchBlobRequest, FetchBlobResponse, FetchDirectoryRequest, FetchDirectoryResponse, Qualifier,
};
use headrace_cas::proto::protobuf::{self, Timestamp};
use headrace_cas::proto::{reapi, status};
use headrace_cas::{Digest, Result};
use tonic::{Code, Request, Response, Status};
use url::Url;

use super::association::{Asset, Key, Kind};
use super::query::Query;
use crate::auth;
use crate::service::{Reply, Service};

/// An asset, and the index of the URI that led to it.
type Found = (usize, Asset);

impl Service {
    async fn associated(
        &self,
        kind: Kind,
        query: &Query,
        oldest: Timestamp,
    ) -> Result<Option<Found>> {
        for index in 0..query.uris.len() {
            let key = Key::of_uri(kind, query, index);
            if let Some(asset) = Asset::get(&self.store, key, oldest).await? {
                return Ok(Some((index, asset)));
            }
        }
        Ok(None)
    }

    /// A blob that has one of the query's checksums. Its age cannot matter.
    pub(super) async fn blob_with_checksum(&self, query: &Query) -> Result<Option<Digest>> {
        for checksum in &query.checksums {
            if let Some(hash) = checksum.as_hash_of(query.function) {
                if let Some(digest) = self.store.find(query.function, &hash).await?
                    && self.store.missing(&[digest]).await?.is_empty()
                {
                    return Ok(Some(digest));
                }
            } else {
                let key = Key::of_checksum(query.function, checksum);
                if let Some(asset) = Asset::get(&self.store, key, Timestamp::default()).await? {
                    return Ok(Some(asset.digest));
                }
            }
        }
        Ok(None)
    }

    async fn stored_blob(&self, query: &Query, oldest: Timestamp) -> Result<Option<Found>> {
        if query.is_downloadable()
            && let Some(digest) = self.blob_with_checksum(query).await?
        {
            return Ok(Some((0, Asset::lasting(digest))));
        }
        match self.associated(Kind::PushedBlob, query, oldest).await? {
            None if query.checksums.is_empty() && urls(query).next().is_some() => {
                self.associated(Kind::Download, query, oldest).await
            }
            found => Ok(found),
        }
    }

    /// Tries each URL in turn.
    async fn download_any(
        &self,
        query: &Arc<Query>,
        oldest: Timestamp,
        may_write: bool,
    ) -> Result<Found, Status> {
        if urls(query).next().is_none() || !query.is_downloadable() {
            return Err(not_pushed());
        }
        let Some(downloads) = &self.downloads else {
            return Err(Status::not_found(
                "the asset is not in the store, and gateway.fetch.hosts lists no host to get it from",
            ));
        };
        if !may_write {
            return Err(Status::permission_denied(
                "the asset is not in the store, and a download needs the role producer or cache-write",
            ));
        }
        let mut failures = Vec::new();
        for (index, url) in urls(query) {
            match downloads.join(self, query, index, url, oldest).await {
                Ok(digest) => return Ok((index, Asset::lasting(digest))),
                Err(failure) => failures.push(failure),
            }
        }
        // A mirror that is not listed, or that lacks the file, says least about what is wrong.
        let rank = |code: &Code| (*code != Code::PermissionDenied, *code != Code::NotFound);
        let code = failures.iter().map(Status::code).max_by_key(rank).unwrap_or(Code::NotFound);
        Err(Status::new(code, failures.iter().map(Status::message).collect::<Vec<_>>().join("; ")))
    }
}

/// The URIs that could be downloaded, with their indexes.
fn urls(query: &Query) -> impl Iterator<Item = (usize, Url)> {
    let parsed = query.uris.iter().enumerate().filter_map(|(at, it)| Some((at, it.parse().ok()?)));
    parsed.filter(|(_, url): &(_, Url)| matches!(url.scheme(), "http" | "https"))
}

fn not_pushed() -> Status {
    Status::not_found("the store has no asset that was pushed with these URIs and qualifiers")
}

/// How long the caller waits for downloads.
fn patience(asked: Option<protobuf::Duration>, limit: Duration) -> Result<Duration, Status> {
    let asked = asked.unwrap_or_default();
    match (u64::try_from(asked.seconds), u32::try_from(asked.nanos)) {
        (Ok(0), Ok(0)) => Ok(limit),
        (Ok(seconds), Ok(nanos @ ..1_000_000_000)) => Ok(Duration::new(seconds, nanos).min(limit)),
        _ => Err(Status::invalid_argument("timeout is negative or malformed")),
    }
}

fn response(query: &Query, outcome: Result<Found, Status>) -> FetchBlobResponse {
    let digest_function = query.function.to_proto();
    match outcome {
        Ok((index, asset)) => FetchBlobResponse {
            status: Some(status(Code::Ok, "")),
            uri: query.uris[index].clone(),
            qualifiers: (query.qualifiers.clone().into_iter())
                .map(|(name, value)| Qualifier { name, value })
                .collect(),
            expires_at: asset.expires_at,
            blob_digest: Some(asset.digest.to_proto()),
            digest_function,
        },
        Err(failure) => FetchBlobResponse {
            status: Some(status(failure.code(), failure.message())),
            // Older Bazel ignores the status, and would take no digest for an empty file. No blob
            // of one byte has this hash, so it fails instead.
            blob_digest: Some(reapi::Digest { hash: "0".repeat(64), size_bytes: 1 }),
            digest_function,
            ..Default::default()
        },
    }
}

#[tonic::async_trait]
impl Fetch for Service {
    async fn fetch_blob(&self, request: Request<FetchBlobRequest>) -> Reply<FetchBlobResponse> {
        let may_write = auth::allows(&request, Permission::WriteBlobs);
        let it = request.into_inner();
        let query = Query::parse(
            &self.config,
            it.instance_name,
            it.digest_function,
            it.uris,
            it.qualifiers,
        )?;
        let (query, oldest) = (Arc::new(query), it.oldest_content_accepted.unwrap_or_default());
        let patience = patience(it.timeout, self.config.fetch.timeout)?;
        if let Some(found) = self.stored_blob(&query, oldest).await? {
            return Ok(Response::new(response(&query, Ok(found))));
        }
        if urls(&query).next().is_some() {
            query.refuse_unknown()?;
        }
        let late = |_| Err(Status::deadline_exceeded(format!("no download ended in {patience:?}")));
        let download = self.download_any(&query, oldest, may_write);
        let outcome = tokio::time::timeout(patience, download).await.unwrap_or_else(late);
        // Without a URL, it is an ordinary miss.
        if let Err(failure) = &outcome
            && urls(&query).next().is_some()
        {
            tracing::warn!(cause = failure.message(), "cannot fetch an asset");
        }
        Ok(Response::new(response(&query, outcome)))
    }

    async fn fetch_directory(
        &self,
        request: Request<FetchDirectoryRequest>,
    ) -> Reply<FetchDirectoryResponse> {
        let it = request.into_inner();
        let query = Query::parse(
            &self.config,
            it.instance_name,
            it.digest_function,
            it.uris,
            it.qualifiers,
        )?;
        let oldest = it.oldest_content_accepted.unwrap_or_default();
        let found = self.associated(Kind::PushedDirectory, &query, oldest).await?;
        if found.is_none() && urls(&query).next().is_some() {
            query.refuse_unknown()?;
        }
        let answer = response(&query, found.ok_or_else(not_pushed));
        Ok(Response::new(FetchDirectoryResponse {
            status: answer.status,
            uri: answer.uri,
            qualifiers: answer.qualifiers,
            expires_at: answer.expires_at,
            root_directory_digest: answer.blob_digest.filter(|_| found.is_some()),
            digest_function: answer.digest_function,
        }))
    }
}
