//! Faults that last. A random run ends all its faults, and so would hide what these do.

use headrace_wire::codec::Batch;
use headrace_wire::frame::Hello;
use headrace_wire::{JobSpec, Request};

use super::host::Host;
use super::world::World;
use crate::sim::rig::ask;

impl World {
    /// The leader, and then the followers.
    pub(super) fn whole(&mut self) -> [u16; 3] {
        self.until("the cluster is whole", Self::is_whole);
        self.pass(500);
        let mut nodes = [0, 1, 2];
        nodes.sort_by_key(|&node| !self.host(node).is_serving());
        nodes
    }

    pub(super) fn stop(&mut self, node: u16) {
        self.host(node).crash(false);
        self.host(node).is_wanted = false;
    }

    pub(super) fn pass(&mut self, ms: u64) {
        let end_ms = self.model.now.ms + ms;
        self.until("time has passed", |world| world.model.now.ms >= end_ms);
    }
}

#[test]
fn a_node_whose_disk_hangs_as_it_is_elected_makes_way() {
    let is_elected = |host: &Host| {
        let leader = host.replica().and_then(|it| Some(it.view().leader()?.node));
        leader == Some(host.node)
    };
    let mut world = World::quiet(1);
    let [old, ..] = world.whole();
    world.stop(old);
    world.until("another is elected", |world| world.hosts.iter().any(is_elected));
    let elected = world.hosts.iter_mut().find(|host| is_elected(host)).unwrap();
    assert!(!elected.is_serving());
    elected.stalled_until_ms = u64::MAX;
    world.start_member(old);
    world.until("a third serves", |world| world.hosts.iter().any(Host::is_serving));
}

#[test]
fn a_member_that_is_down_does_not_count_as_having_room() {
    let mut world = World::quiet(1);
    let [leader, full, down] = world.whole();
    let refuses = |world: &World| {
        world.hosts[usize::from(leader)].machine.as_ref().unwrap().node.is_disk_full()
    };
    world.host(full).disk.state().foreign_bytes = 58 << 20;
    world.pass(3000);
    assert!(!refuses(&world));
    world.stop(down);
    world.until("enqueues are refused", refuses);
}

#[test]
fn a_large_entry_is_not_sent_to_a_slow_follower_at_every_heartbeat() {
    const ENTRY_BYTES: usize = 1 << 20;
    let mut world = World::quiet(1);
    world.is_audited = false;
    let [leader, slow, _] = world.whole();
    world.stop(slow);
    let node = &mut world.host(leader).machine.as_mut().unwrap().node;
    node.replica_mut().unwrap().kept_bytes = 8 * ENTRY_BYTES;
    let socket = world.connect(leader).unwrap();
    socket.send(&Hello::new(u64::MAX, String::new()));
    ask(&socket, Request::Enqueue(Batch(vec![JobSpec::default().payload(vec![1; ENTRY_BYTES])])));
    world.pass(2000);

    let before = world.network.sent_bytes;
    world.host(slow).stalled_until_ms = u64::MAX;
    world.start_member(slow);
    world.pass(2500);
    let copies = (world.network.sent_bytes - before) / ENTRY_BYTES;
    assert!((2..=4).contains(&copies), "{copies}");
}
