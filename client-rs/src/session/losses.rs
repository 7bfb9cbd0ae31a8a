//! Passes the engine's word of a lost lease to the guard that holds it.

use std::collections::VecDeque;

use foldhash::HashMap;
use headrace_wire::Lease;
use tokio::sync::oneshot;

/// A push can overtake the making of its guard. One that is forgotten shows at the next renewal.
const MAX_EARLY_PUSHES: usize = 256;

#[derive(Default)]
pub(crate) struct LeaseLosses {
    guards: HashMap<Lease, oneshot::Sender<String>>,
    early: VecDeque<(Lease, String)>,
}

impl LeaseLosses {
    /// Resolves to the reason when the engine ends the lease.
    pub(crate) fn listen(&mut self, lease: &Lease) -> oneshot::Receiver<String> {
        let (sender, receiver) = oneshot::channel();
        self.guards.insert(lease.clone(), sender);
        let early = self.early.iter().position(|(lost, _)| lost == lease);
        if let Some((lease, reason)) = early.and_then(|index| self.early.remove(index)) {
            self.push(lease, reason);
        }
        receiver
    }

    pub(crate) fn forget(&mut self, lease: &Lease) {
        self.guards.remove(lease);
    }

    pub(super) fn push(&mut self, lease: Lease, reason: String) {
        if let Some(guard) = self.guards.remove(&lease) {
            let _ = guard.send(reason);
            return;
        }
        if self.early.len() == MAX_EARLY_PUSHES {
            self.early.pop_front();
        }
        self.early.push_back((lease, reason));
    }
}
