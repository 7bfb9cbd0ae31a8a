//! Clients and data folders of other versions, on a lone engine.

use headrace_wire::codec::Batch;
use headrace_wire::frame::{Greeting, Hello, ReplyFrame, VERSION};
use headrace_wire::{JobSpec, RefusalKind, Reply, Request};

use super::rig::{Rig, WITH_NEW_REQUESTS, ask};
use crate::policy::Policy;

impl Rig {
    /// One request, from a client that speaks up to `max_version`.
    fn call_as(&mut self, max_version: u32, request: Request) -> Reply {
        let mut socket = self.machine.accept(1 << 20, self.now);
        socket.send(&Hello { max_version, ..Hello::new(1, String::new()) });
        ask(&socket, request);
        self.sync();
        let Some(Greeting::Welcome { version, .. }) = socket.receive() else { panic!() };
        assert_eq!(version, max_version.min(VERSION));
        socket.receive::<ReplyFrame>().unwrap().reply
    }

    fn enqueue(&mut self) {
        let reply = self.call(Request::Enqueue(Batch(vec![JobSpec::default()])));
        assert!(matches!(reply, Reply::Enqueued(_)));
    }

    fn with_max_level(max_level: u32) -> Self {
        let mut rig = Self::new();
        rig.machine.node.set_policy(Policy::default().with_max_feature_level(max_level));
        rig
    }

    /// The format that a start finds after a power cut.
    fn format_on_disk(&self) -> u32 {
        self.disk.state().cut_power();
        Self::on(self.disk.clone()).machine.node.journal.format()
    }
}

#[track_caller]
fn unsupported(reply: Reply) -> String {
    let Reply::Refused(refusal) = reply else { panic!("{reply:?}") };
    assert_eq!(refusal.kind, RefusalKind::Unsupported);
    refusal.message
}

#[test]
fn a_reply_holds_only_what_its_connection_agreed_on() {
    let mut rig = Rig::new();
    for (max_version, level) in [(1, 0), (VERSION, VERSION), (VERSION + 1, VERSION)] {
        let Reply::Cluster(cluster) = rig.call_as(max_version, Request::Cluster) else { panic!() };
        assert_eq!(cluster.feature_level, level);
    }
}

#[test]
fn a_request_or_reply_of_a_later_version_than_was_agreed_is_refused() {
    let mut rig = Rig::new();
    rig.machine.node.newest = WITH_NEW_REQUESTS;
    let pause = || Request::Pause("mail".into(), true);
    assert!(unsupported(rig.call_as(1, pause())).contains("Pause needs protocol version 2"));
    assert!(unsupported(rig.call_as(1, Request::Workers)).starts_with("Reply.Workers needs"));
    assert_eq!(rig.call_as(1, Request::Stats), Reply::Stats(Vec::new()));
    assert!(matches!(rig.call_as(2, pause()), Reply::Stats(queues) if queues[0].paused));
}

#[test]
fn a_folder_keeps_its_format_until_the_first_change() {
    let mut rig = Rig::new();
    rig.call(Request::Stats);
    assert_eq!(rig.format_on_disk(), 1);

    let mut rig = Rig::new();
    rig.enqueue();
    assert_eq!(rig.format_on_disk(), VERSION);
}

#[test]
fn the_config_holds_the_level_down_and_never_lowers_it() {
    let mut rig = Rig::with_max_level(1);
    rig.machine.node.newest = WITH_NEW_REQUESTS;
    rig.enqueue();
    let refusal = unsupported(rig.call(Request::Pause("mail".into(), true)));
    assert!(refusal.ends_with("remove `max_feature_level` from the config"), "{refusal}");
    assert_eq!(rig.format_on_disk(), 1);

    let mut rig = Rig::with_max_level(1);
    rig.enqueue();
    rig.machine.node.set_policy(Policy::default());
    rig.enqueue();
    rig.machine.node.journal.hasten_snapshot();
    rig.call(Request::Ping);
    assert_eq!(rig.machine.node.journal.snapshots, 1);
    assert_eq!(rig.format_on_disk(), VERSION);
    let mut restarted = Rig::on(rig.disk.clone());
    restarted.machine.node.set_policy(Policy::default().with_max_feature_level(1));
    assert_eq!(restarted.machine.node.cluster().feature_level, VERSION);
}
