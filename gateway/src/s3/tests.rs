//! The client against a server on loopback that answers from a script.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::sync::{Arc, mpsc};

use futures_util::TryStreamExt;
use headrace_access::rustls::pki_types::PrivatePkcs8KeyDer;
use headrace_access::rustls::{ServerConfig, ServerConnection, StreamOwned};
use object_store::{Error, ObjectStore, ObjectStoreExt};

use super::{S3Config, connect};

const KEYS: &str = "access_key_id = 'the-id'\nsecret_access_key = 'the-secret'";

pub(super) fn answer(status: u16, body: &str) -> String {
    let head = "Connection: close\r\nETag: \"1\"\r\nLast-Modified: Tue, 01 Dec 2026 00:00:00 GMT";
    format!("HTTP/1.1 {status} Status\r\n{head}\r\nContent-Length: {}\r\n\r\n{body}", body.len())
}

fn error(status: u16, code: &str) -> String {
    let quoted = "<AWSAccessKeyId>the-id</AWSAccessKeyId><Token>the-token</Token>";
    answer(status, &format!("<Error><Code>{code}</Code>{quoted}</Error>"))
}

fn reply(stream: impl Read + Write, answer: &str, heads: &mpsc::Sender<String>) -> io::Result<()> {
    let (mut stream, mut head) = (BufReader::new(stream), String::new());
    while stream.read_line(&mut head)? > 2 {}
    let length = head.lines().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
    let mut body = vec![0; length.unwrap_or(0)];
    stream.read_exact(&mut body)?;
    _ = heads.send(head + &String::from_utf8_lossy(&body));
    stream.get_mut().write_all(answer.as_bytes())?;
    stream.get_mut().flush()
}

/// The server's address, and each request that it gets.
pub(super) fn serve(
    script: Vec<String>,
    tls: Option<Arc<ServerConfig>>,
) -> (String, mpsc::Receiver<String>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let (address, (heads, received)) = (listener.local_addr().unwrap(), mpsc::channel());
    std::thread::spawn(move || {
        for answer in script {
            let socket = listener.accept().unwrap().0;
            _ = match tls.clone().map(|tls| ServerConnection::new(tls).unwrap()) {
                Some(tls) => reply(StreamOwned::new(tls, socket), &answer, &heads),
                None => reply(socket, &answer, &heads),
            };
        }
    });
    (address.to_string(), received)
}

fn config(endpoint: &str, more: &str) -> S3Config {
    toml::from_str(&format!("endpoint = '{endpoint}'\nbucket = 'b'\n{KEYS}\n{more}")).unwrap()
}

fn scripted(script: Vec<String>) -> (Arc<dyn ObjectStore>, mpsc::Receiver<String>) {
    let (address, heads) = serve(script, None);
    (connect(&config(&format!("http://{address}"), "session_token = 'the-token'")).unwrap(), heads)
}

#[tokio::test]
async fn what_s3_says_to_retry_is_retried() {
    let (done, cut_off) = (answer(200, "data"), answer(200, "data").replace("data", "da"));
    for first in [
        error(500, "InternalError"),
        error(503, "SlowDown"),
        error(400, "RequestTimeout"),
        error(409, "OperationAborted"),
        String::new(),
        cut_off,
    ] {
        let (objects, heads) = scripted(vec![first.clone(), done.clone(), first, done.clone()]);
        assert_eq!(objects.get(&"key".into()).await.unwrap().bytes().await.unwrap(), "data");
        objects.put(&"key".into(), "".into()).await.unwrap();
        let heads: Vec<_> = heads.try_iter().collect();
        assert!(heads[3].starts_with("PUT /b/headrace/key "), "{heads:?}");
        for part in ["Credential=the-id/", "x-amz-security-token: the-token", "content-length: 0"] {
            assert!(heads[3].contains(part), "{heads:?}");
        }
    }
}

#[tokio::test]
async fn a_longer_spell_of_errors_is_outlasted() {
    let (objects, _) = scripted([vec![error(503, "SlowDown"); 7], vec![answer(200, "")]].concat());
    objects.head(&"key".into()).await.unwrap();
}

#[tokio::test]
async fn a_copy_that_fails_after_its_200_is_not_a_copy() {
    let copied = answer(200, "<CopyObjectResult><ETag>\"1\"</ETag></CopyObjectResult>");
    let (objects, heads) = scripted(vec![error(200, "ServiceUnavailable"), copied]);
    objects.copy(&"from".into(), &"to".into()).await.unwrap();
    assert_eq!(heads.try_iter().count(), 2);
}

#[tokio::test]
async fn only_a_missing_key_is_an_absence_and_no_error_quotes_credentials() {
    let (elsewhere, visits) = serve(vec![answer(200, "data")], None);
    let location = format!("Location: http://{elsewhere}/\r\nETag");
    for (refusal, cause) in [
        (error(404, "NoSuchKey"), "NoSuchKey"),
        (error(404, "NoSuchBucket"), "NoSuchBucket"),
        (error(403, "SignatureDoesNotMatch"), "SignatureDoesNotMatch"),
        (answer(307, "").replace("ETag", &location), "307"),
    ] {
        let error = scripted(vec![refusal]).0.get(&"key".into()).await.unwrap_err();
        assert_eq!(matches!(error, Error::NotFound { .. }), cause == "NoSuchKey");
        let text = format!("{error} {error:?}");
        assert!(text.contains(cause) && !text.contains("the-"), "{text}");
    }
    assert_eq!(visits.try_iter().count(), 0);
}

#[tokio::test]
async fn a_listing_goes_on_past_a_short_page_and_an_empty_one() {
    let page = |keys: &[&str], next: Option<&str>| {
        let rest = "<Size>0</Size><LastModified>2026-12-01T00:00:00.000Z</LastModified>";
        let entry = |key| format!("<Contents><Key>headrace/{key}</Key>{rest}</Contents>");
        let entries: String = keys.iter().map(entry).collect();
        let next = next.map(|it| format!("<NextContinuationToken>{it}</NextContinuationToken>"));
        answer(
            200,
            &format!("<ListBucketResult>{entries}{}</ListBucketResult>", next.unwrap_or_default()),
        )
    };
    let script =
        [page(&["a"], Some("2")), page(&[], Some("3")), error(503, "SlowDown"), page(&["b"], None)];
    let (objects, heads) = scripted(script.into());
    let keys = objects.list(None).map_ok(|object| object.location.to_string());
    assert_eq!(keys.try_collect::<Vec<_>>().await.unwrap(), ["a", "b"]);
    assert!(heads.try_iter().last().unwrap().contains("continuation-token=3"));
}

#[tokio::test]
async fn https_trusts_the_named_authority_and_no_other() {
    let identity = || rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
    let (ours, other) = (identity(), identity());
    let key = PrivatePkcs8KeyDer::from(ours.signing_key.serialize_der());
    #[allow(deprecated, reason = "ring needs only a C compiler")]
    let provider = headrace_access::rustls::crypto::ring::default_provider().into();
    let tls = ServerConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
    let tls = tls.unwrap().with_no_client_auth();
    let tls = Arc::new(tls.with_single_cert(vec![ours.cert.der().clone()], key.into()).unwrap());
    for (authority, is_trusted) in [(ours, true), (other, false)] {
        let ca = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&ca, authority.cert.pem()).unwrap();
        let (address, heads) = serve(vec![answer(200, ""); 7], Some(tls.clone()));
        let config = config(&format!("https://{address}"), &format!("ca = {:?}", ca.path()));
        let outcome = connect(&config).unwrap().head(&"key".into()).await;
        assert_eq!(outcome.is_ok(), is_trusted, "{outcome:?}");
        assert_eq!(heads.try_iter().count(), usize::from(is_trusted));
    }
}

#[test]
fn the_endpoint_is_a_scheme_and_a_host() {
    let url = |endpoint, more| config(endpoint, more).bucket_url().ok();
    assert_eq!(url("http://[::1]:9000/", "").unwrap(), "http://[::1]:9000/b");
    assert_eq!(url("https://s3.example", "virtual_hosted = true").unwrap(), "https://b.s3.example");
    for bad in
        ["", "s3.example", "s3://b", "http://a:b@h", "http://h/b", "http://h?x", "http://h:99999"]
    {
        assert_eq!(url(bad, ""), None, "{bad}");
    }
}

#[tokio::test]
async fn only_the_copy_of_a_blob_and_the_joining_of_parts_may_be_silent_for_long() {
    let (objects, requests) = scripted(vec![error(403, "AccessDenied"); 3]);
    for to in ["v2/packs/pack", "v2/data/1/blob"] {
        objects.copy(&"from".into(), &to.into()).await.unwrap_err();
    }
    objects.delete(&"blob".into()).await.unwrap_err();
    let joining = "POST /bucket/blob?uploadId=1 HTTP/1.1\r\n\r\n<Part/>".to_owned();
    let is_slow = |text: String| {
        let (head, body) = text.split_once("\r\n\r\n").unwrap();
        let words: Vec<_> = head.split(' ').collect();
        let mut request = http::Request::builder().method(words[0]).uri(words[1]);
        for (name, value) in head.lines().filter_map(|line| line.split_once(": ")) {
            request = request.header(name, value);
        }
        super::transport::is_slow_work(&request.body(body.to_owned().into()).unwrap())
    };
    let slow: Vec<_> = requests.try_iter().chain([joining]).map(is_slow).collect();
    assert_eq!(slow, [false, true, false, true]);
}
