//! Following a reload of the policy and the tokens.

use headrace_wire::{Refusal, RefusalKind, Reply};

use super::Node;
use super::log::Log;
use crate::core::ConnId;
use crate::policy::Policy;
use crate::server::Stream;
use crate::server::connection::Phase;

impl<S: Stream> Node<S> {
    pub(crate) fn set_policy(&mut self, policy: Policy) {
        self.follow_access();
        if let Some(replica) = self.log.replica_mut() {
            replica.policy = policy.clone();
        }
        if let Some(core) = self.role.core_mut() {
            core.set_policy(policy);
        }
    }

    /// Answers one of [`Node::reloads`], and lets its connection go on.
    pub(crate) fn reloaded(&mut self, conn: ConnId, id: u64, reply: Reply) {
        let Some(connection) = self.connections.get(conn) else { return };
        if connection.phase == Phase::Reloading {
            connection.phase = Phase::Open;
            self.reply(conn, id, reply);
            self.close_if_revoked(conn);
        }
    }

    /// After a reload, closes the connections whose tokens are gone or allow something else now.
    /// Their clients come back, and are let in as what they are now.
    pub(super) fn follow_access(&mut self) {
        let reloads = self.access.reloads();
        if std::mem::replace(&mut self.access_reloads, reloads) != reloads {
            let all: Vec<_> = self.connections.iter().map(|conn| conn.id).collect();
            all.into_iter().for_each(|conn| self.close_if_revoked(conn));
            if let Log::Cluster(member) = &mut self.log {
                member.receivers.retain(|it| self.access.is_current(&it.identity));
            }
        }
    }

    /// One that waits for its own reload gets the answer first.
    fn close_if_revoked(&mut self, conn: ConnId) {
        let Some(connection) = self.connections.get(conn) else { return };
        if connection.identity.as_ref().is_none_or(|identity| self.access.is_current(identity)) {
            return;
        }
        match connection.phase {
            Phase::Open => {
                let cause = "a reload changed or removed the access token";
                self.close(conn, Some(Refusal::new(RefusalKind::Unauthenticated, cause)));
            }
            Phase::Standby => self.drop_connection(conn),
            Phase::Greeting | Phase::Reloading | Phase::Closing => {}
        }
    }
}
