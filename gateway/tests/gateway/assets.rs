//! Assets that clients push.

use std::time::{Duration, SystemTime};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use headrace_cas::proto::asset::{
    FetchBlobRequest, FetchBlobResponse, FetchDirectoryRequest, PushBlobRequest,
    PushDirectoryRequest, Qualifier,
};
use headrace_cas::proto::reapi::{Directory, FileNode};
use headrace_cas::proto::timestamp;
use headrace_cas::{Digest, DigestFunction};
use tonic::{Code, IntoRequest, Status};

use crate::farm::{Farm, TestGateway, assert_refused, digest, patiently};

pub(crate) const HOUR: Duration = Duration::from_hours(1);

pub(crate) fn asking(uris: &[&str], qualifiers: &[(&str, &str)]) -> FetchBlobRequest {
    let qualifier =
        |&(name, value): &(&str, &str)| Qualifier { name: name.into(), value: value.into() };
    FetchBlobRequest {
        uris: uris.iter().map(|&uri| uri.into()).collect(),
        qualifiers: qualifiers.iter().map(qualifier).collect(),
        ..Default::default()
    }
}

pub(crate) fn pushing(name: FetchBlobRequest, blob: Digest) -> PushBlobRequest {
    let FetchBlobRequest { uris, qualifiers, .. } = name;
    PushBlobRequest { uris, qualifiers, blob_digest: Some(blob.to_proto()), ..Default::default() }
}

pub(crate) fn sri(algorithm: &str, data: &[u8]) -> String {
    let function = match algorithm {
        "sha1" => &ring::digest::SHA1_FOR_LEGACY_USE_ONLY,
        "sha256" => &ring::digest::SHA256,
        "sha384" => &ring::digest::SHA384,
        _ => &ring::digest::SHA512,
    };
    format!("{algorithm}-{}", STANDARD.encode(ring::digest::digest(function, data)))
}

impl TestGateway {
    async fn answer(&self, request: impl IntoRequest<FetchBlobRequest>) -> FetchBlobResponse {
        patiently(self.fetcher().fetch_blob(request)).await.unwrap().into_inner()
    }

    /// The blob, or the status that the response holds.
    pub(crate) async fn fetch(
        &self,
        request: impl IntoRequest<FetchBlobRequest>,
    ) -> Result<Digest, Status> {
        let answer = self.answer(request).await;
        let function = DigestFunction::from_proto(answer.digest_function).unwrap();
        let blob = Digest::from_proto(function, &answer.blob_digest.unwrap()).unwrap();
        let status = answer.status.unwrap();
        if status.code == 0 {
            return Ok(blob);
        }
        let read = self.store.missing(&[blob]).await.unwrap();
        assert_eq!(read, [blob], "a client that ignores the status must get no file");
        Err(Status::new(status.code.into(), status.message))
    }

    async fn lacks(&self, request: FetchBlobRequest) -> bool {
        self.fetch(request).await.is_err_and(|status| status.code() == Code::NotFound)
    }
}

fn holding(file: Digest) -> Directory {
    let file = FileNode { name: "f".into(), digest: Some(file.to_proto()), ..Default::default() };
    Directory { files: vec![file], ..Default::default() }
}

#[tokio::test]
async fn a_pushed_blob_is_found_by_any_uri_with_the_same_qualifiers_and_instance() {
    let farm = Farm::start().await;
    let (blob, [a, b]) = (farm.put("asset").await, [("vcs.commit", "1"), ("own", "2")]);
    farm.pusher().push_blob(pushing(asking(&["urn:a", "urn:b"], &[a, b]), blob)).await.unwrap();
    let answer = farm.answer(asking(&["urn:c", "urn:b"], &[b, a])).await;
    assert_eq!((&*answer.uri, answer.blob_digest), ("urn:b", Some(blob.to_proto())));
    assert_eq!(answer.qualifiers, asking(&[], &[b, a]).qualifiers);
    for other in [
        asking(&["urn:c"], &[a, b]),
        asking(&["urn:a"], &[a]),
        asking(&["urn:a"], &[a, ("own", "3")]),
        FetchBlobRequest { instance_name: "other".into(), ..asking(&["urn:a"], &[a, b]) },
    ] {
        assert!(farm.lacks(other).await);
    }
    let newer = farm.put("newer").await;
    farm.pusher().push_blob(pushing(asking(&["urn:a"], &[a, b]), newer)).await.unwrap();
    assert_eq!(farm.fetch(asking(&["urn:a"], &[a, b])).await.unwrap(), newer);
}

#[tokio::test]
async fn an_asset_is_found_only_with_all_that_it_refers_to() {
    let farm = Farm::start().await;
    for absent in 0..3 {
        let data = ["itself", "a blob", "a file"].map(|it| format!("{it} {absent}"));
        let [own, blob, file] = data.each_ref().map(digest);
        for present in (0..3).filter(|it| *it != absent) {
            farm.put(data[present].clone()).await;
        }
        let push = PushBlobRequest {
            references_blobs: vec![blob.to_proto()],
            references_directories: vec![farm.put_message(&holding(file)).await.to_proto()],
            ..pushing(asking(&["urn:a"], &[]), own)
        };
        farm.pusher().push_blob(push).await.unwrap();
        assert!(farm.lacks(asking(&["urn:a"], &[])).await, "{absent}");
        farm.put(data[absent].clone()).await;
        assert_eq!(farm.fetch(asking(&["urn:a"], &[])).await.unwrap(), own);
    }
}

#[tokio::test]
async fn a_directory_that_is_pushed_to_one_gateway_is_found_whole_on_another() {
    let farm = Farm::start().await;
    let [a, b] = farm.gateways_with_a_bucket().await;
    let root = Some(a.put_message(&holding(digest("file"))).await.to_proto());
    let uris = vec!["urn:a".to_owned()];
    let push = PushDirectoryRequest {
        uris: uris.clone(),
        root_directory_digest: root.clone(),
        references_blobs: vec![a.put("log").await.to_proto()],
        ..Default::default()
    };
    a.pusher().push_directory(push).await.unwrap();
    let fetch = async |gateway: &TestGateway| {
        let request = FetchDirectoryRequest { uris: uris.clone(), ..Default::default() };
        let answer = gateway.fetcher().fetch_directory(request).await.unwrap().into_inner();
        (Code::from(answer.status.unwrap().code), answer.root_directory_digest)
    };
    assert_eq!(fetch(&a).await, (Code::NotFound, None));
    a.put("file").await;
    assert_eq!(fetch(&b).await, (Code::Ok, root));
    assert!(b.lacks(asking(&["urn:a"], &[])).await, "a directory is not a blob");
}

#[tokio::test]
async fn an_asset_that_has_expired_or_is_too_old_is_not_found() {
    let farm = Farm::start().await;
    let (blob, name, start) = (farm.put("asset").await, asking(&["urn:a"], &[]), SystemTime::now());
    let until =
        |time| PushBlobRequest { expire_at: Some(timestamp(time)), ..pushing(name.clone(), blob) };
    let since =
        |time| FetchBlobRequest { oldest_content_accepted: Some(timestamp(time)), ..name.clone() };
    farm.pusher().push_blob(until(start + HOUR)).await.unwrap();
    assert_eq!(farm.answer(since(start)).await.expires_at, Some(timestamp(start + HOUR)));
    assert!(farm.lacks(since(SystemTime::now())).await);
    farm.pusher().push_blob(until(start)).await.unwrap();
    assert!(farm.lacks(name).await);
}

#[tokio::test]
async fn a_checksum_finds_a_stored_blob_with_downloads_off() {
    let farm = Farm::start().await;
    let checksum = sri("sha256", b"asset");
    let request = asking(&["https://a.invalid/x"], &[("checksum.sri", &checksum)]);
    assert_refused(farm.fetch(request.clone()).await, Code::NotFound, "gateway.fetch.hosts");
    let blob = farm.put("asset").await;
    assert_eq!(farm.fetch(request).await.unwrap(), blob);
}

#[tokio::test]
async fn a_malformed_request_is_refused_with_its_cause() {
    let farm = Farm::start().await;
    let (url, long) = (&["https://a.invalid/x"], "x".repeat(9000));
    let many = vec![sri("sha1", b""); 9].join(" ");
    for (request, cause) in [
        (asking(&[], &[]), "uris must have"),
        (asking(&["urn:a"; 33], &[]), "uris must have"),
        (asking(&[&long], &[]), "longer than"),
        (asking(url, &[("a", &long)]), "over a limit"),
        (asking(url, &[("colour", "red")]), "\"colour\" is not supported"),
        (asking(url, &[("directory", "a"), ("directory", "b")]), "twice"),
        (asking(url, &[("checksum.sri", "sha256-AAAA")]), "needs 32 bytes"),
        (asking(url, &[("checksum.sri", "md5-AAAA")]), "has no sha256"),
        (asking(url, &[("checksum.sri", &many)]), "more than 8"),
        (asking(url, &[("http_header_url:1:A", "b")]), "index of a URI"),
        (asking(url, &[("http_header:A", "b\r\nC: d")]), "not a valid HTTP header"),
    ] {
        assert_refused(farm.fetcher().fetch_blob(request).await, Code::InvalidArgument, cause);
    }
    let other = sri("sha256", b"other");
    let references_blobs = vec![digest("a").to_proto(); 10_001];
    for (request, cause) in [
        (PushBlobRequest::default(), "uris must have"),
        (pushing(asking(url, &[("checksum.sri", &other)]), digest("a")), "does not match"),
        (
            PushBlobRequest { references_blobs, ..pushing(asking(url, &[]), digest("a")) },
            "references",
        ),
    ] {
        assert_refused(farm.pusher().push_blob(request).await, Code::InvalidArgument, cause);
    }
}
