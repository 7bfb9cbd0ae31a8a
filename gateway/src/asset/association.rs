//! The record that a name stands for a blob or a directory.
//!
//! It is kept as a cached result whose outputs are the asset and all that the asset refers to. So it
//! is found only while they are all in the store, and is evicted and shared like any other result.

use std::time::SystemTime;

use headrace_cas::proto::protobuf::Timestamp;
use headrace_cas::proto::reapi::{
    ActionResult, ExecutedActionMetadata, OutputDirectory, OutputFile,
};
use headrace_cas::proto::timestamp;
use headrace_cas::{Digest, DigestFunction, Hasher, Result, Store};

use super::checksum::Checksum;
use super::query::Query;

/// No client can name this instance, because it has a control character.
const INSTANCE: &str = "\u{1}assets";

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    PushedBlob,
    PushedDirectory,
    /// Apart from pushed blobs, so that a caller who may not push cannot replace one.
    Download,
}

/// What an association is filed under. It is a hash, so no URI or header reaches the store.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Key {
    hash: Digest,
    is_directory: bool,
}

impl Key {
    /// For the URI at `index`. The headers count, so what was downloaded with credentials is found
    /// only with the same credentials.
    pub(super) fn of_uri(kind: Kind, query: &Query, index: usize) -> Self {
        let label = match kind {
            Kind::PushedBlob => "blob",
            Kind::PushedDirectory => "directory",
            Kind::Download => "download",
        };
        let mut fields = [label, &query.instance, &query.uris[index]].map(str::as_bytes).to_vec();
        for (name, value) in &query.qualifiers {
            fields.extend([b"qualifier", name.as_bytes(), value.as_bytes()]);
        }
        let headers = query.headers(index);
        let mut headers: Vec<_> = headers.iter().collect();
        headers.sort_by_key(|(name, _)| name.as_str());
        for (name, value) in headers {
            fields.extend([b"header", name.as_str().as_bytes(), value.as_bytes()]);
        }
        Self { hash: hash(query.function, &fields), is_directory: kind == Kind::PushedDirectory }
    }

    /// For the blob that the gateway has seen to have this checksum.
    pub(super) fn of_checksum(function: DigestFunction, checksum: &Checksum) -> Self {
        let hash = hash(function, &[b"checksum", checksum.to_string().as_bytes()]);
        Self { hash, is_directory: false }
    }
}

fn hash(function: DigestFunction, fields: &[&[u8]]) -> Digest {
    let mut hasher = Hasher::new(function);
    // No protobuf message starts with a zero, so no action has this hash.
    hasher.update(&[0]);
    for field in fields {
        hasher.update(&(field.len() as u64).to_le_bytes());
        hasher.update(field);
    }
    hasher.finish()
}

/// What a name stands for.
#[derive(Clone, Copy)]
pub(super) struct Asset {
    /// The blob, or the root directory.
    pub(super) digest: Digest,
    pub(super) expires_at: Option<Timestamp>,
}

/// What must stay in the store for an asset to be of use.
#[derive(Default)]
pub(super) struct References {
    pub(super) blobs: Vec<Digest>,
    pub(super) directories: Vec<Digest>,
}

impl Asset {
    pub(super) fn lasting(digest: Digest) -> Self {
        Self { digest, expires_at: None }
    }

    /// Makes `key` stand for this asset, in place of any other.
    pub(super) async fn put(self, store: &Store, key: Key, references: &References) -> Result<()> {
        let own = |is_directory| (key.is_directory == is_directory).then_some(&self.digest);
        let file = |it: &Digest| OutputFile { digest: Some(it.to_proto()), ..Default::default() };
        let directory = |it: &Digest| OutputDirectory {
            root_directory_digest: Some(it.to_proto()),
            ..Default::default()
        };
        let directories = own(true).into_iter().chain(&references.directories);
        let result = ActionResult {
            output_files: own(false).into_iter().chain(&references.blobs).map(file).collect(),
            output_directories: directories.map(directory).collect(),
            // The span of time in which the association holds.
            execution_metadata: Some(ExecutedActionMetadata {
                worker_start_timestamp: Some(timestamp(SystemTime::now())),
                worker_completed_timestamp: self.expires_at,
                ..Default::default()
            }),
            ..Default::default()
        };
        store.put_result(INSTANCE, key.hash, &result).await
    }

    /// What `key` stands for, unless that has expired or dates from before `oldest`.
    pub(super) async fn get(store: &Store, key: Key, oldest: Timestamp) -> Result<Option<Self>> {
        let now = timestamp(SystemTime::now());
        if is_before(now, oldest) {
            return Ok(None);
        }
        let Some(result) = store.result(INSTANCE, key.hash).await? else { return Ok(None) };
        let span = result.execution_metadata.unwrap_or_default();
        let expires_at = span.worker_completed_timestamp;
        if is_before(span.worker_start_timestamp.unwrap_or_default(), oldest)
            || expires_at.is_some_and(|end| !is_before(now, end))
        {
            return Ok(None);
        }
        let digest = match key.is_directory {
            true => result.output_directories.first().map(|it| &it.root_directory_digest),
            false => result.output_files.first().map(|it| &it.digest),
        };
        let digest = digest.and_then(Option::as_ref);
        let digest = Digest::required(key.hash.function(), digest, "the stored asset's digest")?;
        Ok(Some(Self { digest, expires_at }))
    }
}

fn is_before(a: Timestamp, b: Timestamp) -> bool {
    (a.seconds, a.nanos) < (b.seconds, b.nanos)
}

#[cfg(test)]
mod tests {
    use headrace_cas::proto::asset::Qualifier;

    use super::*;

    /// With another key, the assets that are stored already would not be found.
    #[test]
    fn a_key_stays_the_same() {
        let qualifiers = [("http_header:B", "2"), ("q", "1"), ("http_header_url:0:A", "3")];
        let qualifiers =
            qualifiers.map(|(name, value)| Qualifier { name: name.into(), value: value.into() });
        let uris = vec!["https://a.example/".into()];
        let query = Query::parse(&Default::default(), "main".into(), 0, uris, qualifiers.into());
        assert_eq!(
            Key::of_uri(Kind::Download, &query.unwrap(), 0).hash.hex(),
            "d2951dd075926f0d19185b5dfb6c472581995532e55a16de54a672758e547713"
        );
    }
}
