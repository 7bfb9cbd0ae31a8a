//! Assets that the gateway downloads. Every origin is on loopback.

use std::io::Write;
use std::sync::{Mutex, mpsc};
use std::time::{Duration, SystemTime};

use futures_util::future::join_all;
use headrace_cas::proto::asset::FetchBlobRequest;
use headrace_cas::proto::{duration, timestamp};
use headrace_cas::{Digest, DigestFunction};
use headrace_gateway::Config;
use serde_json::{Value, json};
use tonic::Code;

use crate::access::{by, start_with};
use crate::assets::{HOUR, asking, pushing, sri};
use crate::farm::{Farm, assert_refused, digest, eventually, noise};
use crate::origin::{Origin, redirect, respond};

fn config(fetch: Value) -> Config {
    serde_json::from_value(json!({"fetch": fetch})).unwrap()
}

async fn start(fetch: Value) -> Farm {
    Farm::with(|it| *it = config(fetch)).await
}

/// `/to/URL` redirects, `/status/N` fails, and any other path is a file that holds that path.
fn files(path: &str, to: &mut dyn Write) {
    match path[1..].split_once('/') {
        Some(("to", location)) => redirect(to, location),
        Some(("status", code)) => respond(to, &format!("{code} No"), b"no"),
        _ if path == "/loop" => redirect(to, path),
        _ => respond(to, "200 OK", path.as_bytes()),
    }
}

/// Holds each answer back until it is sent a message, or the sender is dropped.
fn held_origin() -> (Origin, mpsc::Sender<()>) {
    let (release, released) = mpsc::channel();
    let released = Mutex::new(released);
    let origin = Origin::start(move |path, to| {
        _ = released.lock().unwrap().recv();
        files(path, to);
    });
    (origin, release)
}

fn fresh(request: FetchBlobRequest) -> FetchBlobRequest {
    let oldest_content_accepted = Some(timestamp(SystemTime::now() + HOUR));
    FetchBlobRequest { oldest_content_accepted, ..request }
}

fn hasty(request: FetchBlobRequest) -> FetchBlobRequest {
    FetchBlobRequest { timeout: Some(duration(Duration::from_millis(50))), ..request }
}

#[tokio::test]
async fn nothing_is_downloaded_until_the_host_is_listed() {
    let (origin, other) = (Origin::start(files), Origin::start(files));
    let request = asking(&[&origin.url("/a")], &[]);
    let off = Farm::start().await;
    assert_refused(off.fetch(request.clone()).await, Code::NotFound, "lists no host");
    let farm = start(json!({"hosts": [other.url(""), origin.address.to_string()]})).await;
    assert_refused(farm.fetch(request).await, Code::PermissionDenied, "gateway.fetch.hosts");
    for target in [origin.url("/a"), "file:///a".into()] {
        let detour = asking(&[&other.url(&format!("/to/{target}"))], &[]);
        assert_refused(farm.fetch(detour).await, Code::PermissionDenied, "gateway.fetch.hosts");
    }
    assert!(origin.requests().is_empty());
}

#[tokio::test]
async fn a_listed_name_leads_to_a_private_address_only_if_that_is_listed_too() {
    let origin = Origin::start(files);
    let host = format!("http://localhost:{}", origin.address.port());
    let request = asking(&[&format!("{host}/a")], &[]);
    let farm = start(json!({"hosts": [host]})).await;
    assert_refused(farm.fetch(request.clone()).await, Code::PermissionDenied, "private_networks");
    assert!(origin.requests().is_empty());
    let farm = start(json!({"hosts": [host], "private_networks": ["127.0.0.0/8"]})).await;
    assert_eq!(farm.fetch(request).await.unwrap(), digest("/a"));
}

#[tokio::test]
async fn each_kind_of_checksum_is_checked_after_a_redirect_and_then_needs_no_network() {
    let origin = Origin::start(files);
    let farm = start(json!({"hosts": [origin.url("")]})).await;
    for &function in DigestFunction::ALL {
        for algorithm in ["sha1", "sha256", "sha384", "sha512"] {
            let path = format!("/{algorithm}-{}", function.name());
            let (url, blob) =
                (origin.url(&format!("/to/{path}")), Digest::of(function, path.as_bytes()));
            let (right, wrong) = (sri(algorithm, path.as_bytes()), sri(algorithm, b"other"));
            let request = |url: &str, checksum: &str| FetchBlobRequest {
                digest_function: function.to_proto(),
                ..asking(&[url], &[("checksum.sri", checksum), ("bazel.canonical_id", url)])
            };
            assert_refused(farm.fetch(request(&url, &wrong)).await, Code::Aborted, &blob.hex());
            assert_eq!(farm.store.missing(&[blob]).await.unwrap(), [blob]);
            assert_eq!(farm.fetch(request(&url, &format!("{wrong} {right}"))).await.unwrap(), blob);
            assert_eq!(
                farm.fetch(fresh(request("https://a.invalid/", &right))).await.unwrap(),
                blob
            );
            assert_refused(farm.fetch(request(&url, &wrong)).await, Code::Aborted, "checksum");
        }
    }
}

#[tokio::test]
async fn a_file_without_a_checksum_is_reused_unless_the_client_wants_a_newer_one() {
    let data = noise(1, 3 << 20);
    let (blob, origin) = (digest(&data), Origin::start(move |_, to| respond(to, "200 OK", &data)));
    let farm = start(json!({"hosts": [origin.url("")]})).await;
    let request = asking(&[&origin.url("/a")], &[]);
    for (request, downloads) in
        [(request.clone(), 1), (request.clone(), 1), (fresh(request.clone()), 2)]
    {
        assert_eq!(farm.fetch(request).await.unwrap(), blob);
        assert_eq!(origin.requests().len(), downloads);
    }
    assert_eq!(digest(farm.read(&blob.blob_name(), 0, 0).await.unwrap()), blob);

    let pushed = farm.put("pushed").await;
    farm.pusher().push_blob(pushing(request.clone(), pushed)).await.unwrap();
    assert_eq!(farm.fetch(fresh(request.clone())).await.unwrap(), blob);
    assert_eq!(farm.fetch(request).await.unwrap(), pushed, "a download replaces nothing pushed");
}

#[tokio::test]
async fn mirrors_are_tried_in_turn_and_a_failure_names_no_secret() {
    let origin = Origin::start(files);
    let farm = start(json!({"hosts": [origin.url("")]})).await;
    for (path, code, cause) in [
        ("/status/404", Code::NotFound, "404"),
        ("/status/206", Code::NotFound, "206"),
        ("/status/401", Code::PermissionDenied, "401"),
        ("/status/503", Code::Unavailable, "503"),
        ("/loop", Code::NotFound, "more than 10 redirects"),
    ] {
        let url = origin.url(&format!("/to/{path}#secret")).replace("p://", "p://me:secret@");
        let mirrors = ["https://a.invalid/?secret", "urn:a", &url];
        let failure = farm.fetch(asking(&mirrors, &[])).await;
        assert!(!format!("{failure:?}").contains("secret"), "{failure:?}");
        assert_refused(failure, code, cause);
        assert_eq!(
            farm.fetch(fresh(asking(&[&url, &origin.url("/a")], &[]))).await.unwrap(),
            digest("/a")
        );
    }
}

#[tokio::test]
async fn a_file_that_is_too_large_or_breaks_off_is_not_stored() {
    let origin = Origin::start(|path, to| match path {
        "/announced" => _ = to.write_all(b"HTTP/1.1 200 OK\r\ncontent-length: 1048577\r\n\r\n"),
        "/unannounced" => {
            _ = to.write_all(&[&b"HTTP/1.1 200 OK\r\n\r\n"[..], &[0; 2 << 20]].concat())
        }
        "/short" => _ = to.write_all(b"HTTP/1.1 200 OK\r\ncontent-length: 9\r\n\r\nhalf"),
        "/full" => respond(to, "200 OK", &vec![0; 1 << 20]),
        _ => files(path, to),
    });
    let farm = start(json!({"hosts": [origin.url("")], "max_size": "1MiB"})).await;
    let fetch = async |path| farm.fetch(asking(&[&origin.url(&format!("/to/{path}"))], &[])).await;
    assert_refused(fetch("/announced").await, Code::ResourceExhausted, "max_size");
    assert_refused(fetch("/unannounced").await, Code::ResourceExhausted, "max_size");
    assert_refused(fetch("/short").await, Code::Unavailable, "cannot download");
    assert_eq!(farm.store.usage().files, 0);
    assert_eq!(fetch("/full").await.unwrap().size_bytes(), 1 << 20);
}

#[tokio::test]
async fn headers_go_only_to_their_own_url_and_stop_at_another_origin() {
    let (first, second) = (Origin::start(files), Origin::start(files));
    let farm = start(json!({"hosts": [first.url(""), second.url("")]})).await;
    let there_and_back =
        first.url(&format!("/to//to/{}", second.url(&format!("/to/{}", first.url("/a")))));
    let headers = [
        ("http_header:X-Key", "for-all"),
        ("http_header_url:1:X-Key", "for-one"),
        ("http_header:Host", "for-another-site"),
    ];
    let urls = [second.url("/status/404"), there_and_back.replacen("//", "//a:b%40@", 1)];
    assert_eq!(farm.fetch(asking(&[&urls[0], &urls[1]], &headers)).await.unwrap(), digest("/a"));
    let secrets = |origin: &Origin| -> Vec<String> {
        let words = ["for-all", "for-one", "for-another-site", "Basic YTpiQA=="];
        let found = |head: &String| {
            words.iter().copied().filter(|it| head.contains(it)).collect::<Vec<_>>().join("+")
        };
        origin.requests().iter().map(found).collect()
    };
    assert_eq!(secrets(&first), ["for-one+Basic YTpiQA==", "for-one+Basic YTpiQA==", ""]);
    assert_eq!(secrets(&second), ["for-all", ""]);
}

#[tokio::test]
async fn what_was_downloaded_with_credentials_is_found_only_with_them() {
    let origin = Origin::start(files);
    let farm = start(json!({"hosts": [origin.url("")]})).await;
    let url = origin.url("/private");
    let with = |token| asking(&[&url], &[("http_header_url:0:Authorization", token)]);
    farm.fetch(with("mine")).await.unwrap();
    for (request, requests) in [(with("mine"), 1), (with("yours"), 2), (asking(&[&url], &[]), 3)] {
        farm.fetch(request).await.unwrap();
        assert_eq!(origin.requests().len(), requests, "the origin decides who may have it");
    }
}

#[tokio::test]
async fn callers_share_one_download_which_outlives_those_who_give_up() {
    let (origin, release) = held_origin();
    let farm = start(json!({"hosts": [origin.url("")], "max_downloads": 2})).await;
    let request = |path| asking(&[&origin.url(path)], &[]);
    for path in ["/a", "/b", "/c"] {
        for late in join_all((0..10).map(|_| farm.fetch(hasty(fresh(request(path)))))).await {
            assert_refused(late, Code::DeadlineExceeded, "50ms");
        }
    }
    eventually(async || (origin.requests().len() >= 2).then_some(())).await;
    assert_eq!(origin.requests().len(), 2, "the third waits for a turn");
    drop(release);
    eventually(async || farm.has(digest("/c")).await.then_some(())).await;
    for path in ["/a", "/b", "/c"] {
        assert_eq!(farm.fetch(request(path)).await.unwrap(), digest(path));
    }
    assert_eq!(origin.requests().len(), 3);
}

#[tokio::test]
async fn a_download_that_takes_too_long_gives_up_its_turn() {
    let ((slow, _release), quick) = (held_origin(), Origin::start(files));
    let hosts = [slow.url(""), quick.url("")];
    let farm = start(json!({"hosts": hosts, "max_downloads": 1, "timeout": "500ms"})).await;
    assert_refused(
        farm.fetch(asking(&[&slow.url("/a")], &[])).await,
        Code::DeadlineExceeded,
        "500ms",
    );
    eventually(async || farm.fetch(asking(&[&quick.url("/a")], &[])).await.ok()).await;
}

#[tokio::test]
async fn a_caller_who_may_only_read_starts_no_download() {
    let origin = Origin::start(files);
    let (_farm, gateway) = start_with(config(json!({"hosts": [origin.url("")]}))).await;
    let fetch = async |role| gateway.fetch(by(role, asking(&[&origin.url("/a")], &[]))).await;
    assert_refused(fetch("cache-read").await, Code::PermissionDenied, "producer or cache-write");
    assert!(origin.requests().is_empty());
    assert_eq!(fetch("producer").await.unwrap(), fetch("cache-read").await.unwrap());
}

#[tokio::test]
async fn https_needs_a_trusted_certificate_and_is_not_left_for_unlisted_http() {
    let folder = tempfile::tempdir().unwrap();
    let (origin, certificate) =
        (Origin::secure(folder.path(), files), folder.path().join("origin.pem"));
    let request = |path: &str| asking(&[&origin.url(path)], &[]);

    let farm = start(json!({"hosts": [origin.address]})).await;
    assert_refused(farm.fetch(request("/a")).await, Code::Unavailable, "certificate");
    let farm = start(json!({"hosts": [origin.address], "ca": certificate})).await;
    assert_eq!(farm.fetch(request("/a")).await.unwrap(), digest("/a"));
    let plain = request(&format!("/to/http://{}/a", origin.address));
    assert_refused(farm.fetch(plain).await, Code::PermissionDenied, "gateway.fetch.hosts");
}
