//! The HTTP cache, request by request. Real build tools use it in the external suite.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use headrace_cas::proto::Message;
use headrace_cas::proto::reapi::action_cache_client::ActionCacheClient;
use headrace_cas::proto::reapi::{self, ActionResult, OutputFile};
use headrace_cas::{Cas, Digest, DigestFunction, RetryPolicy};

use crate::harness::{Farm, Http, eventually};

fn start(config: &str) -> (Farm, Http) {
    let farm = Farm::up(config, 1);
    let http = Http::of(&farm.server);
    (farm, http)
}

fn digest(data: &str) -> Digest {
    Digest::of(DigestFunction::Sha256, data.as_bytes())
}

fn path(kind: &str, data: &str) -> String {
    format!("/cache/{kind}/{}", digest(data).hex())
}

fn text(size_bytes: usize) -> String {
    std::iter::repeat_with(fastrand::alphanumeric).take(size_bytes).collect()
}

#[track_caller]
fn put(http: &Http, path: &str, body: &str) {
    let answer = http.send(&format!("PUT {path}"), body);
    assert_eq!(answer.status, 200, "{answer:?}");
}

#[track_caller]
fn get(http: &Http, path: &str) -> Option<String> {
    let answer = http.send(&format!("GET {path}"), "");
    assert!(matches!(answer.status, 200 | 404), "{answer:?}");
    (answer.status == 200).then_some(answer.body)
}

/// A result with one small output, whose encoding is all ASCII.
fn result_with(output: &str, inline: &str) -> (ActionResult, String) {
    let (digest, contents) = (Some(digest(output).to_proto()), inline.into());
    let file = OutputFile { path: "out".into(), digest, contents, ..Default::default() };
    let result = ActionResult { output_files: vec![file], ..Default::default() };
    let encoded = String::from_utf8(result.encode_to_vec()).unwrap();
    (result, encoded)
}

/// Sends the head of a `PUT`, and nothing more.
fn begin_put(http: &Http, path: &str, headers: &str) -> TcpStream {
    let mut stream = TcpStream::connect(&http.address).unwrap();
    stream.set_read_timeout(Some(crate::harness::PATIENCE)).unwrap();
    write!(stream, "PUT {path} HTTP/1.1\r\nHost: localhost\r\n{headers}\r\n\r\n").unwrap();
    stream
}

fn next_status(stream: &mut TcpStream) -> u16 {
    let (mut head, mut byte) = (String::new(), [0]);
    while !head.ends_with("\r\n\r\n") {
        stream.read_exact(&mut byte).unwrap();
        head.push(byte[0].into());
    }
    head[9..12].parse().unwrap()
}

#[test]
fn values_of_every_size_are_stored_replaced_deleted_and_counted() {
    let (mut farm, http) = start("");
    let (key, sizes) = ("/cache/tool/a/b", [0, 1, 16 << 10, 16385, 128 << 10, 131_073, 3 << 20]);
    assert_eq!(get(&http, key), None);
    for size_bytes in sizes {
        let value = text(size_bytes);
        put(&http, key, &value);
        assert!(get(&http, key) == Some(value), "{size_bytes}");
        let head = http.send(&format!("HEAD {key}"), "");
        assert!(head.head.contains(&format!("content-length: {size_bytes}\r")), "{head:?}");
    }
    assert_eq!(get(&http, "/cache/other/a/b"), None);
    assert_eq!(http.send(&format!("DELETE {key}"), "").status, 204);
    assert_eq!(get(&http, key), None);

    let total_bytes = sizes.iter().sum::<usize>() as f64;
    for (series, expected) in [
        (r#"lookups_total{kind="value",result="hit"}"#, 14.0),
        (r#"lookups_total{kind="value",result="miss"}"#, 3.0),
        (r#"writes_total{kind="value"}"#, 7.0),
        ("stored_bytes_total", total_bytes),
        ("sent_bytes_total", total_bytes),
    ] {
        assert_eq!(http.metric(&format!("http_cache_{series}")), Some(expected), "{series}");
    }

    put(&http, "/cache/tool/kept", "kept");
    farm.server.terminate();
    farm.restart();
    let http = Http::of(&farm.server);
    assert_eq!([get(&http, key), get(&http, "/cache/tool/kept")], [None, Some("kept".into())]);
}

#[tokio::test]
async fn bazels_paths_are_the_grpc_cache_both_ways() {
    let (farm, http) = start("");
    let grpc = farm.server.address("grpc");
    let cas = Cas::connect(&format!("grpc://{grpc}"), RetryPolicy::default()).unwrap();
    let channel = tonic::transport::Endpoint::new(format!("http://{grpc}")).unwrap();
    let mut results = ActionCacheClient::new(channel.connect().await.unwrap());
    for size_bytes in [0, 300, 1 << 20] {
        let (up, down) = (text(size_bytes), text(size_bytes));
        put(&http, &path("cas", &up), &up);
        assert!(cas.read(&[digest(&up)]).await.unwrap() == [up]);
        cas.write(vec![(digest(&down), down.clone().into())]).await.unwrap();
        assert!(get(&http, &path("cas", &down)) == Some(down));
    }

    let lookup = |action| reapi::GetActionResultRequest {
        action_digest: Some(digest(action).to_proto()),
        ..Default::default()
    };
    let (result, encoded) = result_with("output", "");
    put(&http, &path("ac", "first"), &encoded);
    assert_eq!(get(&http, &path("ac", "first")), None, "its output is missing");
    put(&http, &path("cas", "output"), "output");
    let hit = results.get_action_result(lookup("first")).await.unwrap().into_inner();
    assert_eq!(hit.output_files, result.output_files);

    let update = reapi::UpdateActionResultRequest {
        action_digest: Some(digest("second").to_proto()),
        action_result: Some(result),
        ..Default::default()
    };
    results.update_action_result(update).await.unwrap();
    assert_eq!(get(&http, &path("ac", "second")).as_ref(), Some(&encoded));

    put(&http, &path("ac", "third"), &result_with("inline", "inline").1);
    assert_eq!(get(&http, &path("cas", "inline")).unwrap(), "inline");

    put(&http, &path("tool/ac", "fourth"), &encoded);
    assert_eq!(get(&http, &path("ac", "fourth")), None);
    let reserved = reapi::GetActionResultRequest { instance_name: "\0http".into(), ..lookup("x") };
    let refusal = results.get_action_result(reserved).await.unwrap_err();
    assert_eq!(refusal.code(), tonic::Code::InvalidArgument);
}

#[test]
fn bad_requests_are_refused_with_their_cause_and_store_nothing() {
    let (_farm, http) = start("");
    let (blob, action) = (path("cas", "right"), path("ac", "action"));
    for (line, body, status, cause) in [
        (format!("PUT {blob}"), "wrong", 400, "SHA-256"),
        (format!("PUT {blob}"), "", 400, "SHA-256"),
        (format!("PUT {action}"), "\u{7f}not a result", 400, "only an ActionResult"),
        (format!("PUT {action}"), "\u{12}\u{0}", 400, "OutputFile.digest"),
        (format!("PUT {action}"), &result_with("right", "wrong").1, 400, "digest mismatch"),
        (format!("DELETE {action}"), "", 405, "does not take DELETE"),
        ("POST /cache/tool/key".into(), "x", 405, "does not take POST"),
        ("GET /cache/cas/ABC".into(), "", 400, "64 lowercase hex digits"),
        ("PUT /cache/ac/a/b".into(), "x", 400, "use another name"),
        ("PUT /cache/key".into(), "x", 400, "/cache/NAME/KEY"),
        ("PUT /cache/tool/../key".into(), "x", 400, "segment"),
        (format!("PUT /cache/tool/{}", text(1024)), "x", 400, "longer than"),
    ] {
        http.refuses(&line, body, status, cause);
    }
    http.with("Content-Encoding", "zstd").refuses("PUT /cache/a/b", "x", 415, "Content-Encoding");
    http.with("Content-Range", "bytes 0-0/2").refuses("PUT /cache/a/b", "x", 400, "Content-Range");
    assert_eq!(http.metric("store_files"), Some(0.0));
}

#[test]
fn an_upload_that_is_cut_off_stores_nothing() {
    let (_farm, http) = start("");
    let (part, used_bytes) = (text(1 << 20), http.metric("store_used_bytes"));
    for path in ["/cache/tool/key", &path("cas", &part)] {
        for (header, sent) in [
            ("Content-Length: 2000000", part.clone()),
            ("Content-Length: 2", "x".into()),
            ("Transfer-Encoding: chunked", format!("100000\r\n{part}\r\n")),
        ] {
            let mut stream = begin_put(&http, path, header);
            stream.write_all(sent.as_bytes()).unwrap();
            stream.shutdown(Shutdown::Write).unwrap();
            _ = stream.read_to_end(&mut Vec::new());
            assert_eq!(get(&http, path), None);
        }
    }
    eventually("the room to be free", || {
        (http.metric("store_used_bytes") == used_bytes).then_some(())
    });
}

#[test]
fn a_damaged_value_is_never_sent_whole() {
    const SIZE_BYTES: usize = 3 << 20;
    let (farm, http) = start("");
    put(&http, "/cache/tool/key", &text(SIZE_BYTES));
    let (mut paths, mut damaged) = (vec![farm.path("data/store")], 0);
    while let Some(path) = paths.pop() {
        if path.is_dir() {
            paths.extend(fs::read_dir(path).unwrap().map(|entry| entry.unwrap().path()));
        } else if path.metadata().is_ok_and(|it| it.len() == SIZE_BYTES as u64) {
            File::options().write(true).open(path).unwrap().write_all(b"!").unwrap();
            damaged += 1;
        }
    }
    assert_eq!(damaged, 1);
    let answer = http.send("GET /cache/tool/key", "");
    assert!(answer.head.contains(&format!("content-length: {SIZE_BYTES}\r")), "{}", answer.head);
    assert!(answer.body.len() < SIZE_BYTES);
    assert_eq!(get(&http, "/cache/tool/key"), None);
}

#[test]
fn the_stores_size_limit_holds() {
    let (_farm, http) = start("[gateway]\nmax_store_size = '4 MiB'");
    // Far more than the sockets hold, so the reply is seen only if the server reads it all.
    let huge = "x".repeat(32 << 20);
    http.refuses("PUT /cache/gradle/key", &huge, 413, "at most 4194304 bytes");
    let expect = |bytes| format!("Content-Length: {bytes}\r\nExpect: 100-continue");
    assert_eq!(next_status(&mut begin_put(&http, "/cache/gradle/key", &expect(5 << 20))), 413);
    let mut small = begin_put(&http, "/cache/gradle/key", &expect(2));
    assert_eq!(next_status(&mut small), 100);
    small.write_all(b"ok").unwrap();
    assert_eq!(next_status(&mut small), 200);
    let mut chunked = begin_put(&http, "/cache/gradle/key", "Transfer-Encoding: chunked");
    write!(chunked, "{:x}\r\n{huge}\r\n0\r\n\r\n", huge.len()).unwrap();
    assert_eq!(next_status(&mut chunked), 413);

    (0..12).for_each(|key| put(&http, &format!("/cache/tool/{key}"), &text(1 << 20)));
    assert!(http.metric("store_used_bytes").unwrap() <= f64::from(4 << 20));
    assert!(get(&http, "/cache/tool/0").is_none() && get(&http, "/cache/tool/11").is_some());
}

#[test]
fn a_large_value_passes_in_little_memory_while_other_clients_stall() {
    const SIZE_BYTES: u64 = 192 << 20;
    let (farm, http) = start("");
    let _stalled: Vec<_> = (0..50)
        .map(|_| begin_put(&http, "/cache/tool/stalled", "Content-Length: 9000000"))
        .collect();
    let before_bytes = farm.server.peak_resident_bytes();
    let mut upload =
        begin_put(&http, "/cache/tool/large", &format!("Content-Length: {SIZE_BYTES}"));
    let piece = vec![7; 1 << 20];
    (0..SIZE_BYTES >> 20).for_each(|_| upload.write_all(&piece).unwrap());
    assert_eq!(next_status(&mut upload), 200);
    let mut downloads: Vec<_> = (0..20).map(|_| http.begin("GET /cache/tool/large", "")).collect();
    assert!(downloads.iter_mut().all(|download| next_status(download) == 200));
    assert_eq!(std::io::copy(&mut downloads[0], &mut std::io::sink()).unwrap(), SIZE_BYTES);
    let grown_bytes = farm.server.peak_resident_bytes() - before_bytes;
    assert!(grown_bytes < SIZE_BYTES / 3, "{grown_bytes}");
}

#[test]
fn webdav_finds_every_folder_and_only_the_values_that_exist() {
    let (_farm, http) = start("");
    for folder in ["/cache/", "/cache/sccache", "/cache/sccache/a/b/"] {
        let answer = http.send(&format!("PROPFIND {folder}"), "<propfind/>");
        assert!(answer.status == 207 && answer.body.contains("<D:collection/>"), "{answer:?}");
        assert_eq!(http.send(&format!("MKCOL {folder}"), "").status, 201);
    }
    assert_eq!(http.send("PROPFIND /cache/sccache/a&b", "").status, 404);
    put(&http, "/cache/sccache/a&b", "12345");
    let found = http.send("PROPFIND /cache/sccache/a&b", "").body;
    assert!(found.contains("/a&amp;b<") && found.contains("length>5<"), "{found}");
}

fn tokens() -> String {
    let roles = ["read-only", "producer", "cache-read", "cache-write", "admin"];
    let tenants = ["ants", "bees"].map(|it| (it, format!("['cache-write']\ngroup = '{it}'")));
    let all = roles.map(|role| (role, format!("['{role}']"))).into_iter().chain(tenants);
    let token = |(name, roles)| {
        format!("[[token]]\nname = '{name}'\nsecret = 'the:secret-of-{name}-1'\nroles = {roles}\n")
    };
    all.map(token).collect()
}

fn basic(http: &Http, name: &str) -> Http {
    let pair = STANDARD.encode(format!("anyone:the:secret-of-{name}-1"));
    http.with("Authorization", &format!("Basic {pair}"))
}

#[test]
fn each_request_needs_its_role_under_basic_and_bearer_auth() {
    let (_farm, http) = start(&tokens());
    let (blob, action) = (path("cas", ""), path("ac", "action"));
    let (readers, uploaders) = ("producer cache-read cache-write", "producer cache-write");
    for (line, allowed) in [
        (format!("GET {blob}"), readers),
        (format!("HEAD {action}"), readers),
        ("GET /cache/tool/key".into(), readers),
        ("PROPFIND /cache/tool/".into(), readers),
        (format!("PUT {blob}"), uploaders),
        (format!("PUT {action}"), "cache-write"),
        ("PUT /cache/tool/key".into(), "cache-write"),
        ("DELETE /cache/tool/key".into(), "cache-write"),
        ("MKCOL /cache/tool/".into(), "cache-write"),
    ] {
        for stranger in [http.clone(), basic(&http, "x"), http.with("Authorization", "Basic !")] {
            let answer = stranger.send(&line, "");
            assert_eq!(answer.status, 401, "{line}");
            assert!(["Basic realm=", "Bearer realm="].iter().all(|it| answer.head.contains(it)));
        }
        for role in ["read-only", "producer", "cache-read", "cache-write"] {
            let bearer = http.with("Authorization", &format!("Bearer the:secret-of-{role}-1"));
            for caller in [basic(&http, role), bearer] {
                let status = caller.send(&line, "").status;
                let expected =
                    if allowed.contains(role) { &[200, 201, 204, 207, 404][..] } else { &[403] };
                assert!(expected.contains(&status), "{role}: {line} {status}");
            }
        }
    }
    for line in ["GET jobs", "POST jobs", "GET /metrics"] {
        let answer = basic(&http, "admin").send(line, "");
        assert!(answer.status == 401 && !answer.head.contains("Basic"), "{answer:?}");
    }
}

#[test]
fn tenants_have_their_own_values() {
    let (_farm, http) = start(&tokens());
    let [ants, bees, neither] = ["ants", "bees", "admin"].map(|name| basic(&http, name));
    let key = "/cache/tool/key";
    put(&ants, key, "of ants");
    assert_eq!([get(&bees, key), get(&neither, key)], [None, None]);
    put(&bees, key, "of bees");
    assert_eq!(neither.send(&format!("DELETE {key}"), "").status, 204);
    assert_eq!([get(&ants, key).unwrap(), get(&bees, key).unwrap()], ["of ants", "of bees"]);
}

#[test]
fn a_browser_neither_shows_a_value_as_a_page_nor_writes_one() {
    let (_farm, http) = start("");
    let (key, page) = ("/cache/tool/page.html", "<p>a page</p>");
    put(&http.with("Content-Type", "text/html"), key, page);
    put(&http, &path("cas", page), page);
    for path in [key, &path("cas", page)] {
        let head = http.send(&format!("GET {path}"), "").head;
        for header in [
            "content-type: application/octet-stream",
            "content-disposition: attachment",
            "x-content-type-options: nosniff",
            "content-security-policy: sandbox; default-src 'none'",
        ] {
            assert!(head.contains(header), "{head}");
        }
    }
    for origin in ["http://elsewhere.test", "null", &format!("http://{}", http.address)] {
        for method in ["PUT", "DELETE", "POST", "OPTIONS"] {
            http.with("Origin", origin).refuses(&format!("{method} {key}"), "x", 403, "web page");
        }
    }
    let read = format!("GET {key}");
    http.with("Sec-Fetch-Site", "cross-site").refuses(&read, "", 403, "other sites");
    http.with("Host", "rebound.test").refuses(&read, "", 403, "--http-host");
    assert_eq!(get(&http, key).unwrap(), page);
}

#[test]
fn an_upload_that_finds_no_room_is_logged_and_counted() {
    let (farm, http) = start("[gateway]\nmax_store_size = '1MiB'");
    let mut stalled = begin_put(&http, &path("cas", "stalled"), "Content-Length: 1000000");
    stalled.write_all(&vec![0; 900_000]).unwrap();
    eventually("its room", || (http.metric("store_used_bytes") > Some(600_000.0)).then_some(()));
    assert_eq!(http.send("PUT /cache/tool/key", &text(600_000)).status, 507);
    assert_eq!(http.metric("store_refusals_total"), Some(1.0));
    eventually("the log", || farm.server.stderr().contains("for lack of room").then_some(()));
}

#[test]
fn a_result_with_too_many_entries_is_refused() {
    let (_farm, http) = start("");
    let empty_files = "\x12\0".repeat(500_001);
    http.refuses(&format!("PUT {}", path("ac", "action")), &empty_files, 400, "500000 entries");
}
