//! How the nodes of a cluster prove themselves to each other, and what a peer may send.

use std::net::{Ipv4Addr, SocketAddr, TcpListener};

use headrace_access::Access;
use headrace_engine::{Cluster, Engine, Options};
use headrace_wire::frame::{Greeting, Hello};
use headrace_wire::{MemberRole, RefusalKind};
use serde_json::{Value, json};
use tempfile::{TempDir, tempdir};

use crate::rig::{Client, wait_until};

fn secret(role: &str) -> String {
    format!("the-secret-of-{role}")
}

fn tokens(roles: &[&str]) -> Value {
    roles
        .iter()
        .map(|role| json!({"name": role, "secret": secret(role), "roles": [role]}))
        .collect()
}

/// On loopback addresses of their own, no other test takes a port before the engine does.
fn free_addresses(count: u8) -> Vec<SocketAddr> {
    let host = |last| Ipv4Addr::new(127, fastrand::u8(1..), fastrand::u8(..), last);
    (1..=count)
        .map(|last| TcpListener::bind((host(last), 0)).unwrap().local_addr().unwrap())
        .collect()
}

fn member(folder: &TempDir, addresses: &[SocketAddr], node: u16, tables: Value) -> Options {
    let peers = (0..).zip(addresses.iter().map(SocketAddr::to_string));
    Options::new(folder.path().join(node.to_string()))
        .listen(addresses[usize::from(node)])
        .cluster(Cluster::new(node, peers).unwrap())
        .access(Access::load(&serde_json::from_value(tables).unwrap()).unwrap())
}

#[test]
fn a_cluster_forms_over_tls_with_a_shared_certificate_or_a_ca() {
    let (folder, addresses) = (tempdir().unwrap(), free_addresses(3));
    let names: Vec<_> = addresses.iter().map(|address| address.ip().to_string()).collect();
    let made = rcgen::generate_simple_self_signed(names).unwrap();
    let [certificate, key] = ["node.pem", "node.key"].map(|name| folder.path().join(name));
    std::fs::write(&certificate, made.cert.pem()).unwrap();
    std::fs::write(&key, made.signing_key.serialize_pem()).unwrap();
    let start = |node| {
        let peer_ca = (node > 0).then_some(&certificate);
        let tls = json!({"certificate": certificate, "key": key, "peer_ca": peer_ca});
        let tables = json!({"token": tokens(&["admin", "peer"]), "tls": tls});
        Engine::start(member(&folder, &addresses, node, tables)).unwrap()
    };
    let engines = [0, 1, 2].map(start);
    wait_until("every node has a snapshot and the entry after it", || {
        engines.iter().map(|engine| engine.handle().cluster()).all(|cluster| {
            cluster.committed > 1 && cluster.members.iter().all(|it| it.role != MemberRole::Awaited)
        })
    });
}

#[test]
fn only_the_peer_role_may_send_packets_and_garbage_ends_only_its_link() {
    let (folder, addresses) = (tempdir().unwrap(), free_addresses(1));
    let with =
        |roles| Engine::start(member(&folder, &addresses, 0, json!({"token": tokens(roles)})));
    assert!(with(&["admin"]).unwrap_err().to_string().contains("the role \"peer\""));

    let engine = with(&["admin", "peer"]).unwrap();
    let greet =
        |role| Client::greet(&engine, &Hello { magic: *b"HDRP", ..Hello::new(0, secret(role)) });
    for (role, kind) in [("admin", RefusalKind::Forbidden), ("other", RefusalKind::Unauthenticated)]
    {
        assert!(matches!(greet(role).1, Greeting::Refused(refusal) if refusal.kind == kind));
    }
    for garbage in [&[2, 0, 0, 0, 0xff, 0xff][..], &[0xff; 4]] {
        let (mut link, greeting) = greet("peer");
        assert!(matches!(greeting, Greeting::Welcome { .. }), "{greeting:?}");
        link.write(garbage);
        assert_eq!(link.frame(), None);
    }
    wait_until("the node leads", || engine.handle().cluster().leader().is_some());
}
