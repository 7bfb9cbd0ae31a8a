//! Tokens, roles and TLS on the engine's listener.

use std::io::{Read, Write};
use std::net::TcpStream;

use headrace_access::{Access, AccessConfig, ClientTls, rustls};
use headrace_engine::Engine;
use headrace_engine::policy::Policy;
use headrace_wire::codec::{self, Batch};
use headrace_wire::frame::{self, Greeting, Hello, PUSH_ID, ReplyFrame};
use headrace_wire::{Claim, JobSpec, RefusalKind, Reply, Request, Schedule};
use serde_json::{Value, json};
use tempfile::{TempDir, tempdir};

use crate::rig::{self, Client, enqueue, refusal, wait_until};

fn secret(name: &str) -> String {
    format!("the-secret-of-{name}")
}

fn token(name: &str, role: &str) -> Value {
    json!({"name": name, "secret": secret(name), "roles": [role]})
}

fn config(tables: Value) -> AccessConfig {
    serde_json::from_value(tables).unwrap()
}

fn start(access: &Access) -> (Engine, TempDir) {
    let data = tempdir().unwrap();
    (Engine::start(rig::options(data.path()).access(access.clone())).unwrap(), data)
}

/// Every holder uses the same session, which must not let one displace another.
fn connect(engine: &Engine, name: &str) -> Result<Client, RefusalKind> {
    match Client::greet(engine, &Hello::new(7, secret(name))) {
        (_, Greeting::Refused(refusal)) => Err(refusal.kind),
        (client, _) => Ok(client),
    }
}

#[test]
fn each_role_gets_its_requests_and_no_others() {
    let roles = ["cache-write", "read-only", "producer", "worker", "admin"];
    let access = Access::load(&config(json!({"token": roles.map(|it| token(it, it))}))).unwrap();
    let (engine, _data) = start(&access);
    assert_eq!(connect(&engine, "stranger").err(), Some(RefusalKind::Unauthenticated));
    let (mut nameless, greeting) = Client::greet(&engine, &Hello::new(1, String::new()));
    assert!(matches!(greeting, Greeting::Refused(_)) && nameless.frame().is_none());

    let mut clients = roles.map(|role| connect(&engine, role).unwrap());
    for (request, allowed) in [
        (Request::Ping, &roles[..]),
        (Request::Stats, &roles[1..]),
        (enqueue("", "x"), &["producer", "admin"]),
        (Request::Cancel("a".into()), &["producer", "admin"]),
        (Request::Claim(Claim::default().into()), &["worker", "admin"]),
        (Request::Force("a".into()), &["admin"]),
        (Request::Pause("q".into(), true), &["admin"]),
        (Request::PutSchedule(Schedule::default().into()), &["admin"]),
        (Request::Reload, &["admin"]),
    ] {
        for (role, client) in roles.iter().zip(&mut clients) {
            let reply = client.call(request.clone());
            let forbidden =
                matches!(reply, Reply::Refused(it) if it.kind == RefusalKind::Forbidden);
            assert_eq!(!forbidden, allowed.contains(role), "{role}: {request:?}");
        }
    }
}

#[test]
fn a_tokens_group_replaces_the_one_that_a_job_names() {
    let mut ants = token("ants", "producer");
    ants["group"] = "ants".into();
    let (engine, _data) = start(&Access::load(&config(json!({"token": [ants]}))).unwrap());
    let mut client = connect(&engine, "ants").unwrap();
    client.call(Request::Enqueue(Batch(vec![JobSpec::default().id("a").group("bees")])));
    let Reply::Job(job) = client.call(Request::Show("a".into())) else { panic!() };
    assert_eq!(job.spec.group, "ants");
}

#[test]
fn a_reload_ends_the_connections_of_changed_tokens_and_no_others() {
    let tokens = |names: [&str; 2]| config(json!({"token": names.map(|it| token(it, "admin"))}));
    let (data, access) = (tempdir().unwrap(), Access::load(&tokens(["old", "kept"])).unwrap());
    let options = rig::options(data.path()).access(access.clone()).on_reload(move || {
        access.reload(&tokens(["kept", "new"])).unwrap();
        Ok(Policy::default())
    });
    let engine = Engine::start(options).unwrap();
    let [mut asker, mut kept] = ["old", "kept"].map(|name| connect(&engine, name).unwrap());
    let mut idle = Client::greet(&engine, &Hello::new(8, secret("old"))).0;

    asker.send([Request::Reload, enqueue("late", "x")]);
    assert_eq!(asker.receive().reply, Reply::Warnings(Vec::new()));
    for revoked in [&mut asker, &mut idle] {
        let ReplyFrame { id, reply, .. } = revoked.receive();
        assert_eq!((id, refusal(reply).kind), (PUSH_ID, RefusalKind::Unauthenticated));
        assert_eq!(revoked.frame(), None);
    }
    assert_eq!(kept.stats().pending, 0);
    assert!(connect(&engine, "old").is_err() && connect(&engine, "new").is_ok());
}

type TlsStream = rustls::StreamOwned<rustls::ClientConnection, TcpStream>;

fn next_frame<T: serde::de::DeserializeOwned>(stream: &mut TlsStream) -> T {
    let mut prefix = [0; 4];
    stream.read_exact(&mut prefix).unwrap();
    let mut body = vec![0; u32::from_le_bytes(prefix) as usize];
    stream.read_exact(&mut body).unwrap();
    codec::decode(&body).unwrap()
}

#[test]
fn tls_carries_more_than_the_sockets_hold_and_the_reason_for_a_refusal() {
    let (data, made) =
        (tempdir().unwrap(), rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap());
    let [certificate, key] = ["server.pem", "server.key"].map(|name| data.path().join(name));
    std::fs::write(&certificate, made.cert.pem()).unwrap();
    std::fs::write(&key, made.signing_key.serialize_pem()).unwrap();
    let access = Access::load(&config(json!({"tls": {"certificate": certificate, "key": key}})));
    let options = rig::options(data.path()).access(access.unwrap()).max_connections(1);
    let engine = Engine::start(options).unwrap();
    let greet = |session| {
        let tls = ClientTls::new(Some(&certificate)).unwrap().begin("127.0.0.1:1").unwrap();
        let mut stream = TlsStream::new(tls, Client::mute(&engine).stream.into_inner());
        let mut hello = Vec::new();
        frame::write(&Hello::new(session, String::new()), &mut hello);
        stream.write_all(&hello).unwrap();
        (next_frame::<Greeting>(&mut stream), stream)
    };

    let mut plain = Client::mute(&engine);
    let requests = plain.encode([enqueue("big", vec![7; 3 << 20])]);
    let shows = plain.encode((0..8).map(|_| Request::Show("big".into())));
    let (_, mut stream) = greet(1);
    let (Greeting::Refused(full), mut refused) = greet(2) else { panic!("let in past the cap") };
    assert_eq!((full.kind, refused.read(&mut [0]).unwrap()), (RefusalKind::Unavailable, 0));

    stream.write_all(&[requests, shows].concat()).unwrap();
    assert!(matches!(next_frame::<ReplyFrame>(&mut stream).reply, Reply::Enqueued(_)));
    for _ in 0..8 {
        let Reply::Job(job) = next_frame::<ReplyFrame>(&mut stream).reply else { panic!() };
        assert!(job.spec.payload == vec![7; 3 << 20]);
    }
    plain.send([Request::Ping]);
    drop((stream, refused));
    wait_until("all are gone", || engine.handle().stats().connections == 0);
}
