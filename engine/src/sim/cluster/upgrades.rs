//! Nodes of two releases in one cluster. A host of version 1 runs today's code held at level 1,
//! and speaks to its peers as that release does.

use headrace_wire::frame::{Greeting, Hello, ReplyFrame, VERSION};
use headrace_wire::{ClusterInfo, RefusalKind, Reply, Request};

use super::host::Host;
use super::world::World;
use crate::sim::rig::{WITH_NEW_REQUESTS, ask};

impl World {
    /// Restarts a node as another release.
    pub(super) fn install(&mut self, node: u16, version: u32) {
        let host = self.host(node);
        if std::mem::replace(&mut host.version, version) != version {
            host.crash(false);
            self.count(if version == VERSION { "upgrades" } else { "downgrades" });
        }
    }

    /// Whether every member has stored the newest feature level.
    pub(super) fn is_upgraded(&self) -> bool {
        let level = |&node: &u16| self.hosts[usize::from(node)].replica().map(|it| it.level());
        self.members.iter().all(|node| level(node) == Some(VERSION))
    }

    /// A whole cluster that nodes 0 and 1 have been upgraded in, and that one of them leads.
    fn mixed() -> Self {
        let mut world = Self::quiet(1);
        world.is_audited = false;
        (0..3).for_each(|node| world.install(node, 1));
        world.whole();
        (0..2).for_each(|node| world.install(node, VERSION));
        world.stop(2);
        world.until("a new node leads", |world| world.hosts.iter().any(Host::is_serving));
        world.start_member(2);
        world.whole();
        world
    }

    fn leader(&self) -> u16 {
        self.hosts.iter().find(|host| host.is_serving()).unwrap().node
    }

    fn view(&mut self) -> ClusterInfo {
        self.host(self.leader()).machine.as_ref().unwrap().node.cluster()
    }

    /// The leader's reply to a request that needs level 2.
    fn ask_for_level_2(&mut self) -> Reply {
        let leader = self.leader();
        self.host(leader).machine.as_mut().unwrap().node.newest = WITH_NEW_REQUESTS;
        let mut socket = self.connect(leader).unwrap();
        socket.connection.borrow_mut().window_bytes = 1 << 20;
        socket.send(&Hello::new(u64::MAX, String::new()));
        ask(&socket, Request::Pause("mail".into(), true));
        self.pass(1000);
        socket.receive::<Greeting>().unwrap();
        socket.receive::<ReplyFrame>().unwrap().reply
    }

    fn refusal_of_level_2(&mut self) -> String {
        let Reply::Refused(refusal) = self.ask_for_level_2() else { panic!("it was carried out") };
        assert_eq!(refusal.kind, RefusalKind::Unsupported);
        refusal.message
    }
}

#[test]
fn the_level_rises_only_when_every_member_is_up_and_supports_it() {
    let mut world = World::mixed();
    world.pass(3000);
    let view = world.view();
    let supported: Vec<_> = view.members.iter().map(|member| member.supported_level).collect();
    assert_eq!((view.feature_level, supported), (1, vec![VERSION, VERSION, 1]));
    assert_eq!(
        world.refusal_of_level_2(),
        "Request.Pause needs feature level 2, and the level is 1: upgrade node 2"
    );

    world.stop(2);
    world.install(2, VERSION);
    world.pass(3000);
    assert!(world.refusal_of_level_2().ends_with("start or remove node 2"));

    world.start_member(2);
    world.until("the level has risen", World::is_upgraded);
    assert!(matches!(world.ask_for_level_2(), Reply::Stats(_)));
}

#[test]
fn an_older_node_is_kept_out_of_an_upgraded_cluster_by_name() {
    let mut world = World::quiet(1);
    world.until("the level has risen", World::is_upgraded);
    let [_, _, replaced] = world.whole();
    world.wipe(replaced);
    world.install(replaced, 1);
    world.pass(5000);
    assert!(!world.is_whole());
    let notice = format!("node {replaced} supports only feature level 1");
    assert!(world.view().notice.starts_with(&notice), "{:?}", world.view());

    world.install(replaced, VERSION);
    world.until("it has joined", |world| world.is_whole() && world.is_upgraded());
}
