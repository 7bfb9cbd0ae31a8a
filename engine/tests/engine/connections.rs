//! The handshake, framing and back-pressure.

use std::net::Shutdown;
use std::time::Duration;

use headrace_engine::Engine;
use headrace_wire::frame::{self, Greeting, Hello, PUSH_ID};
use headrace_wire::limits::{MAX_FRAME_BYTES, MAX_PAYLOAD_BYTES};
use headrace_wire::{Claim, Refusal, RefusalKind, Reply, Request};
use tempfile::{TempDir, tempdir};

use crate::rig::{self, Client, enqueue, refusal, wait_until};

fn fresh() -> (Engine, TempDir) {
    let data = tempdir().unwrap();
    (rig::start(data.path()), data)
}

fn turned_away(greeting: Greeting) -> Refusal {
    let Greeting::Refused(refusal) = greeting else { panic!("{greeting:?}") };
    refusal
}

#[test]
fn pipelined_requests_take_effect_and_are_answered_in_order() {
    let (engine, _data) = fresh();
    let mut client = Client::connect(&engine);
    client.send((0..5000).map(|n| enqueue(&format!("job-{n}"), "x")));
    assert!((1..=5000).all(|id| client.receive().id == id));
    let claimed = client.claim(5000);
    assert!(
        claimed.iter().map(|job| job.lease.id.clone()).eq((0..5000).map(|n| format!("job-{n}")))
    );
    assert!(engine.handle().stats().log_batches < 1000, "requests share batches");
}

#[test]
fn an_enqueue_wakes_a_claim_on_another_connection() {
    let (engine, _data) = fresh();
    let (mut worker, mut producer) = (Client::connect(&engine), Client::connect(&engine));
    worker.send([Request::Claim(Claim::default().wait(Duration::from_secs(600)).into())]);
    assert_eq!(worker.call(Request::Ping), Reply::Done);
    producer.enqueue("a", vec![7; MAX_PAYLOAD_BYTES]);
    let Reply::Claimed(claimed) = worker.receive().reply else { panic!() };
    assert!(claimed[0].payload == vec![7; MAX_PAYLOAD_BYTES]);
}

#[test]
fn a_client_of_another_protocol_or_version_is_told_so() {
    let (engine, _data) = fresh();
    let mut browser = Client::mute(&engine);
    browser.write(b"GET / HTTP/1.1\r\nHost: localhost\r\n\r\n");
    assert!(turned_away(browser.greeting()).message.contains("Headrace protocol"));
    assert_eq!(browser.frame(), None);

    let hello = Hello { min_version: 7, max_version: 9, ..Hello::new(1, String::new()) };
    let refusal = turned_away(Client::greet(&engine, &hello).1);
    assert_eq!(refusal.kind, RefusalKind::Unsupported);
    let (_, greeting) = Client::greet(&engine, &Hello { min_version: 1, ..hello });
    assert!(matches!(greeting, Greeting::Welcome { version: frame::VERSION, .. }));
}

#[test]
fn an_unreadable_request_is_answered_and_the_connection_goes_on() {
    let (engine, _data) = fresh();
    let mut client = Client::connect(&engine);
    let unknown_request = [3, 0, 0, 0, 41, 0, 200];
    let unknown_field = [12, 0, 0, 0, 41, 0, 2, 253, 0, 0, 0, 0, 0, 0, 0, 64];
    let cut_short = [3, 0, 0, 0, 41, 0, 1];
    for (bytes, kind) in [
        (&unknown_request[..], RefusalKind::Unsupported),
        (&unknown_field, RefusalKind::Unsupported),
        (&cut_short, RefusalKind::Invalid),
    ] {
        client.write(bytes);
        let frame = client.receive();
        assert_eq!((frame.id, refusal(frame.reply).kind), (41, kind));
    }
    assert_eq!(client.call(Request::Ping), Reply::Done);
}

#[test]
fn a_frame_with_no_id_or_over_the_limit_ends_the_connection_after_earlier_replies() {
    let (engine, _data) = fresh();
    let oversized = [&(MAX_FRAME_BYTES as u32 + 1).to_le_bytes()[..], &[1; 1 << 20]].concat();
    for (bytes, cause) in [
        (&oversized[..], "over the limit"),
        (&[0; 4], "cut short"),
        (&[3, 0, 0, 0, 0, 0, 0], "zero"),
    ] {
        let mut client = Client::connect(&engine);
        client.send([enqueue("", "x")]);
        client.write(bytes);
        assert!(matches!(client.receive().reply, Reply::Enqueued(_)));
        let last = client.receive();
        assert_eq!(last.id, PUSH_ID);
        assert!(refusal(last.reply).message.contains(cause));
        assert_eq!(client.frame(), None);
    }
}

#[test]
fn a_client_that_shuts_its_sending_side_still_gets_its_replies() {
    let (engine, _data) = fresh();
    let mut client = Client::connect(&engine);
    client.send((0..1000).map(|_| enqueue("", "x")));
    client.stream.get_ref().shutdown(Shutdown::Write).unwrap();
    assert_eq!(std::iter::from_fn(|| client.frame()).count(), 1000);
}

#[test]
fn clients_that_never_read_or_send_half_a_frame_do_not_hold_up_the_rest() {
    let (engine, _data) = fresh();
    let [mut deaf, mut halting, mut other] = [(); 3].map(|()| Client::connect(&engine));
    other.enqueue("big", vec![1; 1 << 20]);
    deaf.send((0..200).map(|_| Request::Show("big".into())));
    let frame = halting.encode([enqueue("slow", "x")]);
    halting.write(&frame[..7]);

    (0..50).for_each(|n| other.enqueue(&n.to_string(), "x"));
    assert!(engine.handle().stats().requests < 150, "the deaf client's requests wait");

    halting.write(&frame[7..]);
    assert!(matches!(halting.receive().reply, Reply::Enqueued(_)));
    assert!((0..200).all(|_| matches!(deaf.receive().reply, Reply::Job(_))));
}

#[test]
fn a_new_connection_closes_the_older_one_of_its_session() {
    let (engine, _data) = fresh();
    let hello = Hello::new(42, String::new());
    let (mut older, mut newer) =
        (Client::greet(&engine, &hello).0, Client::greet(&engine, &hello).0);
    assert_eq!(older.frame(), None);
    assert_eq!(newer.call(Request::Ping), Reply::Done);
}

#[test]
fn a_connection_past_the_cap_is_refused_until_another_ends() {
    let data = tempdir().unwrap();
    let engine = Engine::start(rig::options(data.path()).max_connections(2)).unwrap();
    let (first, _second) = (Client::connect(&engine), Client::connect(&engine));
    let refusal = turned_away(Client::greet(&engine, &Hello::new(3, String::new())).1);
    assert_eq!(refusal.kind, RefusalKind::Unavailable);
    assert!(refusal.message.contains("limit of 2 connections"));
    drop(first);
    wait_until("one connection is left", || engine.handle().stats().connections == 1);
    Client::connect(&engine);
}
