//! How the nodes of a cluster prove themselves to each other, what a peer may send, and what a
//! follower tells a client that stands by.

use std::net::{Ipv4Addr, SocketAddr, TcpListener};

use headrace_access::Access;
use headrace_engine::{Cluster, Engine, Health, Options};
use headrace_wire::frame::{Greeting, Hello, STANDBY_MAGIC};
use headrace_wire::{ClusterChange, MemberRole, RefusalKind, Reply, Request};
use serde_json::{Value, json};
use tempfile::{TempDir, tempdir};

use crate::rig::{self, Client, enqueue, refusal, wait_until};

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

fn stand_by(engine: &Engine, session: u64, role: &str) -> (Client, Greeting) {
    Client::greet(engine, &Hello { magic: STANDBY_MAGIC, ..Hello::new(session, secret(role)) })
}

fn refusal_kind((_, greeting): (Client, Greeting)) -> RefusalKind {
    let Greeting::Refused(refusal) = greeting else { panic!("not refused: {greeting:?}") };
    refusal.kind
}

/// The leader comes first.
fn three_members(options: impl Fn(u16) -> Options) -> [Engine; 3] {
    let mut engines = [0, 1, 2].map(|node| Engine::start(options(node)).unwrap());
    wait_until("every node knows all to vote", || {
        let votes = |role| matches!(role, MemberRole::Leader | MemberRole::Follower);
        engines
            .iter()
            .all(|engine| engine.handle().cluster().members.iter().all(|it| votes(it.role)))
            && engines.iter().any(|engine| engine.handle().health() == Health::Serving)
    });
    engines.sort_by_key(|engine| engine.handle().health() != Health::Serving);
    engines
}

#[test]
fn a_standby_connection_hears_of_the_next_leader_and_is_served_by_it() {
    let (folder, addresses) = (tempdir().unwrap(), free_addresses(3));
    let tables = json!({"token": tokens(&["admin", "worker", "peer"])});
    let [leader, next, other] =
        three_members(|node| member(&folder, &addresses, node, tables.clone()));
    assert_eq!(refusal_kind(stand_by(&leader, 1, "worker")), RefusalKind::Conflict);
    let [mut promoted, mut told] = [&next, &other].map(|engine| stand_by(engine, 1, "worker").0);

    let (mut admin, _) = Client::greet(&leader, &Hello::new(2, secret("admin")));
    let node = next.handle().cluster().node;
    // On a loaded machine a node may miss the moment at which it is offered the lead.
    wait_until("the leader makes way", || {
        admin.send([Request::ChangeCluster(ClusterChange::Transfer(node))]);
        admin.frame().is_none()
    });
    while !matches!(promoted.greeting(), Greeting::Leader { .. }) {}
    let names_it = |greeting| match greeting {
        Greeting::NotLeader(view) => view.leader().is_some_and(|leader| leader.node == node),
        other => panic!("{other:?}"),
    };
    while !names_it(told.greeting()) {}

    assert_eq!(promoted.call(Request::Ping), Reply::Done);
    assert_eq!(refusal(promoted.call(enqueue("a", "x"))).kind, RefusalKind::Forbidden);
    // It is the session's connection now, so a later one closes it.
    let _later = Client::greet(&next, &Hello::new(1, secret("worker")));
    assert_eq!(promoted.frame(), None);
}

#[test]
fn a_standby_connection_needs_a_token_a_place_and_silence() {
    let (folder, addresses) = (tempdir().unwrap(), free_addresses(3));
    let config = |roles| serde_json::from_value(json!({"token": tokens(roles)})).unwrap();
    let access = Access::load(&config(&["admin", "worker", "peer"])).unwrap();
    // Without the other two it never leads.
    let options = member(&folder, &addresses, 0, json!({})).access(access.clone());
    let engine = Engine::start(options.max_connections(2)).unwrap();
    let [mut talker, mut revoked] = ["admin", "worker"].map(|role| {
        let (client, greeting) = stand_by(&engine, 1, role);
        assert!(matches!(greeting, Greeting::NotLeader(_)), "{greeting:?}");
        client
    });
    assert_eq!(refusal_kind(stand_by(&engine, 2, "stranger")), RefusalKind::Unauthenticated);
    assert_eq!(refusal_kind(stand_by(&engine, 2, "admin")), RefusalKind::Unavailable);

    talker.send([Request::Ping]);
    assert_eq!(talker.frame(), None);
    access.reload(&config(&["admin", "peer"])).unwrap();
    assert_eq!(revoked.frame(), None);

    let lone = tempdir().unwrap();
    assert_eq!(refusal_kind(stand_by(&rig::start(lone.path()), 1, "")), RefusalKind::Conflict);
}
