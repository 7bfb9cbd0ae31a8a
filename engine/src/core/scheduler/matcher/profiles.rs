//! What workers offer, interned: a fleet of like workers is matched against each shape once.

use std::collections::BTreeSet;
use std::sync::Arc;

use headrace_wire::{Refusal, WorkerSpec, codec};

use super::classes::Class;
use super::demand::{Amounts, capacity};
use super::{ClassId, MAX_WORKERS, Shape, WORKER_KEY};
use crate::core::collections::{Map, Owner, Shares, Table};
use crate::core::full;
use crate::core::sessions::WaiterId;
use crate::core::state::State;
use crate::policy::{Policy, Query};

pub(crate) type ProfileId = u32;

#[derive(Clone, Default)]
pub(crate) struct Profile {
    /// Without the worker's name.
    pub(crate) spec: Arc<WorkerSpec>,
    pub(crate) encoded_bytes: u64,
    owner: Owner,
    /// A random number, from which the keys of its classes are made.
    pub(super) token: u128,
    selector: Option<Query>,
    pub(crate) capacity: Amounts,
    /// It gives `Worker` a value itself, so pins do not look at its workers' names.
    pub(crate) names_itself: bool,
    /// The classes that it fits when all of its capacity is free.
    pub(super) classes: BTreeSet<ClassId>,
    /// Those of them that do not depend on a worker's name, in order.
    pub(super) common_classes: Vec<ClassId>,
    pub(crate) waiters: BTreeSet<WaiterId>,
    /// It is in the `waiting` set of each of its common classes.
    pub(crate) is_listed: bool,
    /// Workers and open requests that point here.
    pub(super) users: u64,
    /// When a worker that could be handed jobs last stopped having it.
    pub(super) left_ms: u64,
}

impl Profile {
    pub(crate) fn takes_from(&self, shape: &Shape, queue: &str, policy: &Policy) -> bool {
        match &self.selector {
            _ if self.spec.queues.iter().any(|named| named == queue) => true,
            Some(query) => query.matches(&policy.selectable(queue, &shape.attrs)),
            None => self.spec.queues.is_empty() && policy.serves(queue, &self.spec.properties),
        }
    }

    pub(super) fn fits(&self, shape: &Shape, state: &State, policy: &Policy) -> bool {
        self.spec.kind == shape.kind
            && self.takes_from(shape, state.queues.name(shape.queue), policy)
            && shape.terms.admit(&self.spec, &shape.properties)
            && !shape.demand.exceeds(&self.capacity)
    }

    /// Whether all of its workers may take from a class that it fits. A pinned class finds its one
    /// worker by name, not by waking every like worker.
    pub(super) fn is_common(&self, class: &Class) -> bool {
        class.key.pin.is_none() || self.names_itself
    }
}

pub(crate) struct Profiles {
    pub(crate) table: Table<Profile>,
    pub(super) ids: Map<Arc<WorkerSpec>, ProfileId>,
    shares: Shares,
    byte_shares: Shares,
    rng: fastrand::Rng,
}

impl Profiles {
    pub(super) fn new(rng: fastrand::Rng) -> Self {
        let (table, ids, shares, byte_shares) = Default::default();
        Self { table, ids, shares, byte_shares, rng }
    }

    /// Adds a profile that is matched against no shape yet.
    pub(super) fn add(
        &mut self,
        spec: WorkerSpec,
        owner: Owner,
        policy: &Policy,
    ) -> Result<ProfileId, Refusal> {
        spec.validate()?;
        let mut encoded = Vec::new();
        codec::encode(&spec, &mut encoded);
        let encoded_bytes = encoded.len() as u64;
        // Apart from the jobs' memory, so that a full engine still lets in workers to drain it.
        let max_bytes = (policy.tuning().max_memory_bytes / 16).max(32 << 20);
        if !self.byte_shares.allows(owner, encoded_bytes, max_bytes) {
            return Err(full(self.byte_shares.explain(
                owner,
                max_bytes,
                "bytes that describe workers",
            )));
        }
        if !self.shares.allows(owner, 1, MAX_WORKERS) {
            return Err(full(self.shares.explain(owner, MAX_WORKERS, "kinds of worker")));
        }
        let selector = (!spec.selector.is_empty()).then(|| policy.selector(&spec.selector));
        let profile = Profile {
            selector: selector
                .transpose()
                .map_err(|e| Refusal::invalid(format!("selector: {e}")))?,
            capacity: capacity(&spec)?,
            names_itself: spec.properties.get(WORKER_KEY).is_some(),
            spec: Arc::new(spec),
            token: self.rng.u128(..),
            encoded_bytes,
            owner,
            ..Profile::default()
        };
        let (spec, id) = (profile.spec.clone(), self.table.insert(profile));
        self.ids.insert(spec, id);
        self.shares.take(owner, 1);
        self.byte_shares.take(owner, encoded_bytes);
        Ok(id)
    }

    pub(super) fn delete(&mut self, id: ProfileId) {
        let Some(Profile { spec, owner, encoded_bytes, .. }) = self.table.remove(id) else {
            return;
        };
        self.ids.remove(&spec);
        self.shares.give_back(owner, 1);
        self.byte_shares.give_back(owner, encoded_bytes);
    }
}
