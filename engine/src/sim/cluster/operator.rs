//! A client that asks for one change of the cluster, until it is made.

use headrace_wire::frame::{Greeting, Hello, ReplyFrame, RequestFrame};
use headrace_wire::{ClusterChange, RefusalKind, Reply, Request};

use crate::sim::network::ClientSocket;

const PATIENCE_MS: u64 = 2000;

pub(super) struct Operator {
    change: ClusterChange,
    /// With the time at which to give it up.
    socket: Option<(ClientSocket, u64)>,
    greeted: bool,
}

impl Operator {
    pub(super) fn new(change: ClusterChange) -> Self {
        Self { change, socket: None, greeted: false }
    }

    pub(super) fn needs_line(&self) -> bool {
        self.socket.is_none()
    }

    pub(super) fn ask(&mut self, socket: ClientSocket, now_ms: u64) {
        let request = Request::ChangeCluster(self.change.clone());
        socket.send(&Hello::new(1 << 40, String::new()));
        socket.send(&RequestFrame { id: 1, resent_after: Some(0), request });
        (self.socket, self.greeted) = (Some((socket, now_ms + PATIENCE_MS)), false);
    }

    /// Says whether the change is made.
    pub(super) fn poll(&mut self, now_ms: u64) -> bool {
        let Some((socket, until_ms)) = &mut self.socket else { return false };
        self.greeted = self.greeted || socket.receive::<Greeting>().is_some();
        let reply = self.greeted.then(|| socket.receive::<ReplyFrame>()).flatten();
        if reply.is_some() || socket.is_closed() || now_ms > *until_ms {
            socket.connection.borrow_mut().reset = true;
            self.socket = None;
        }
        let cluster = match reply.map(|frame| frame.reply) {
            None => return false,
            Some(Reply::Cluster(cluster)) => cluster,
            Some(Reply::Refused(refusal)) => {
                let may_pass = [RefusalKind::Conflict, RefusalKind::Unavailable, RefusalKind::Full];
                assert!(may_pass.contains(&refusal.kind), "{:?}: {refusal}", self.change);
                return false;
            }
            Some(other) => panic!("{other:?}"),
        };
        let has = |node| cluster.members.iter().any(|member| member.node == node);
        let is_made = match self.change {
            ClusterChange::Add(node, _) => has(node),
            ClusterChange::Remove(node) => !has(node),
            ClusterChange::Transfer(node) => cluster.leader().is_some_and(|it| it.node == node),
            _ => false,
        };
        assert!(is_made, "{:?} is said to be done: {cluster:?}", self.change);
        true
    }
}
