//! The node's rules of time and order, which real sockets could show only by sleeping.

use headrace_wire::codec::Batch;
use headrace_wire::frame::{Greeting, Hello, ReplyFrame};
use headrace_wire::{Claim, JobSpec, Reply, Report, Request, WorkerSpec};

use super::disk::SimDisk;
use super::network::ClientSocket;
use super::rig::{Rig, ask};

fn enqueue(socket: &ClientSocket, payload_bytes: usize) {
    ask(socket, Request::Enqueue(Batch(vec![JobSpec::default().payload(vec![1; payload_bytes])])));
}

fn replies(socket: &mut ClientSocket) -> usize {
    std::iter::from_fn(|| socket.receive::<ReplyFrame>()).count()
}

#[test]
fn nothing_that_could_reveal_a_change_leaves_before_the_sync() {
    let mut rig = Rig::new();
    let (mut producer, mut reader) = (rig.connect(4096), rig.connect(4096));
    enqueue(&producer, 1);
    rig.turn();
    ask(&reader, Request::Stats);
    rig.turn();
    assert_eq!((replies(&mut producer), replies(&mut reader)), (0, 0));
    rig.sync();
    assert_eq!((replies(&mut producer), replies(&mut reader)), (1, 1));
}

#[test]
fn after_a_failed_write_nothing_is_acknowledged_though_the_disk_recovers() {
    let mut rig = Rig::new();
    let mut socket = rig.connect(4096);
    enqueue(&socket, 1);
    rig.turn();
    rig.disk.state().error_rate = 1.0;
    rig.machine.write_log(usize::MAX).unwrap_err();
    rig.disk.state().error_rate = 0.0;
    enqueue(&socket, 1);
    rig.sync();
    assert_eq!(replies(&mut socket), 0);
}

#[test]
fn requests_wait_while_too_much_is_unsynced() {
    let mut rig = Rig::new();
    let mut socket = rig.connect(4096);
    (0..20).for_each(|_| enqueue(&socket, 1 << 20));
    (0..400).for_each(|_| rig.turn());
    assert_eq!(rig.machine.node.requests, 16);
    assert!(rig.machine.node.next_wake_ms() > rig.now.mono_ms, "the loop sleeps meanwhile");
    (0..100).for_each(|_| rig.sync());
    assert_eq!(replies(&mut socket), 20);
}

#[test]
fn a_flood_on_one_connection_does_not_keep_another_from_its_turn() {
    let mut rig = Rig::new();
    let (mut flood, mut other) = (rig.connect(1 << 20), rig.connect(4096));
    (0..5000).for_each(|_| ask(&flood, Request::Ping));
    ask(&other, Request::Ping);
    rig.turn();
    assert_eq!((replies(&mut flood), replies(&mut other)), (256, 1));
}

#[test]
fn a_client_is_dropped_at_the_deadline_that_it_misses() {
    let mut rig = Rig::new();
    let drip = |socket: &ClientSocket| socket.connection.borrow_mut().travelling.push_back(1);

    let no_handshake = rig.machine.accept(4096, rig.now);
    assert_eq!(rig.lifetime(&no_handshake, |_| {}), Some(11));

    let silent = rig.connect(4096);
    assert_eq!(rig.lifetime(&silent, |_| {}), Some(31));

    let dripping = rig.connect(4096);
    dripping.connection.borrow_mut().travelling.extend(1000_u32.to_le_bytes());
    assert_eq!(rig.lifetime(&dripping, drip), Some(32));

    let deaf = rig.connect(8);
    assert_eq!(rig.lifetime(&deaf, |socket| ask(socket, Request::Ping)), Some(33));

    let pinging = rig.connect(4096);
    assert_eq!(rig.lifetime(&pinging, |socket| ask(socket, Request::Ping)), None);
}

#[test]
fn a_pause_of_the_engine_is_not_held_against_its_clients() {
    let mut rig = Rig::new();
    let mut socket = rig.connect(4096);
    ask(&socket, Request::Ping);
    rig.now.mono_ms += 600_000;
    rig.sync();
    assert_eq!((replies(&mut socket), socket.is_closed()), (1, false));
}

#[test]
fn when_all_buffers_together_are_full_the_largest_is_dropped() {
    let mut rig = Rig::new();
    rig.machine.node.max_buffered_bytes = 10_000;
    let sockets = [3000, 6000, 2000].map(|arrived_bytes| {
        let socket = rig.connect(4096);
        enqueue(&socket, 100_000);
        socket.connection.borrow_mut().travelling.truncate(arrived_bytes);
        rig.turn();
        socket
    });
    assert_eq!(sockets.each_ref().map(ClientSocket::is_closed), [false, true, false]);
}

#[test]
fn one_result_for_many_watches_may_take_only_a_share_of_the_buffers() {
    use headrace_wire::{Claim, Lease, Report};

    let mut rig = Rig::new();
    rig.machine.node.max_buffered_bytes = 4 << 20;
    let (mut worker, watcher) = (rig.connect(4096), rig.connect(1 << 30));
    ask(&worker, Request::Enqueue(Batch(vec![JobSpec::default().id("a")])));
    ask(&worker, Request::Claim(Claim::default().into()));
    for id in 1..=1000 {
        watcher.send(&headrace_wire::frame::RequestFrame {
            id,
            resent_after: None,
            request: Request::Watch("a".into()),
        });
    }
    (0..50).for_each(|_| rig.sync());
    let report = Report::default().lease(Lease::default().id("a").token(2));
    ask(&worker, Request::Report(report.result(vec![1; 2 << 10])));
    (0..100).for_each(|_| rig.sync());
    assert_eq!((replies(&mut worker), watcher.is_closed()), (3, true));
}

#[test]
fn a_member_lets_a_peer_in_past_its_limit_of_connections_and_with_its_log_full() {
    let mut rig = Rig::member_on(super::disk::SimDisk::new(1, 1 << 40), 1);
    let greet = |rig: &mut Rig, magic: &[u8; 4]| {
        let socket = rig.machine.accept(1 << 20, rig.now);
        socket.send(&Hello { magic: *magic, ..Hello::new(9, String::new()) });
        rig.turn();
        socket
    };
    let client = rig.connect(1 << 20);
    let mut refused = greet(&mut rig, b"HDRC");
    rig.sync();
    assert!(matches!(refused.receive(), Some(Greeting::Refused(_))));

    let large = headrace_wire::JobSpec::default().payload(vec![1; 4 << 20]);
    ask(&client, Request::Enqueue(headrace_wire::codec::Batch(vec![large; 5])));
    (0..400).for_each(|_| rig.turn());
    assert!(!rig.machine.node.journal.has_room(0));
    assert!(matches!(greet(&mut rig, b"HDRP").receive(), Some(Greeting::Welcome { .. })));
}

#[test]
fn a_disk_that_was_filled_with_jobs_takes_as_many_again_once_they_have_completed() {
    let mut rig = Rig::on(SimDisk::new(1, 4 << 20));
    let fill = |rig: &mut Rig| {
        let job = || JobSpec::default().payload(vec![1; 10_000]);
        let accepted = (0..1000).take_while(|_| {
            rig.now.mono_ms += 10;
            matches!(rig.call(Request::Enqueue(Batch(vec![job()]))), Reply::Enqueued(_))
        });
        accepted.count()
    };
    let first = fill(&mut rig);
    assert!(rig.machine.node.is_disk_full() && first > 100, "{first}");
    for _ in 0..3 {
        let claim = Claim::default().worker(WorkerSpec::default().name("worker"));
        while let Reply::Claimed(mut jobs) = rig.call(Request::Claim(claim.clone().into()))
            && let Some(job) = jobs.pop()
        {
            let reply = rig.call(Request::Report(Report::default().lease(job.lease)));
            assert!(matches!(reply, Reply::Status(_)), "{reply:?}");
        }
        for _ in 0..20 {
            rig.now.mono_ms += 100;
            rig.sync();
        }
        assert!(!rig.machine.node.is_disk_full());
        // The completed jobs that are still kept give way to the new ones.
        let again: usize = (0..50).map(|_| fill(&mut rig)).sum();
        assert!(again > first * 3 / 4, "{again} of {first}");
    }
}
