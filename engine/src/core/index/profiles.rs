//! What workers offer, interned: a fleet of like workers is matched against each shape once.

use std::collections::BTreeSet;
use std::sync::Arc;

use headrace_wire::{Refusal, RefusalKind, WorkerSpec, codec};

use super::demand::capacity;
use super::{Amounts, Shape, ShapeId, Shapes, WORKER_KEY};
use crate::core::clients::WaiterId;
use crate::core::collections::{Map, Named, Table, seeded_map};
use crate::core::db::Queue;
use crate::policy::{Policy, Query};

pub(crate) type ProfileId = u32;

#[derive(Clone, Default)]
pub(crate) struct Profile {
    /// Without the worker's name.
    pub(crate) spec: Arc<WorkerSpec>,
    pub(crate) encoded_bytes: u64,
    selector: Option<Query>,
    pub(crate) capacity: Amounts,
    /// It gives `Worker` a value itself, so pins do not look at its workers' names.
    pub(crate) names_itself: bool,
    /// The shapes that it fits when all of its capacity is free, in order.
    pub(crate) shapes: Vec<ShapeId>,
    /// Those of them that do not depend on a worker's name.
    pub(crate) common_shapes: Vec<ShapeId>,
    pub(crate) waiters: BTreeSet<WaiterId>,
    /// It is in the `waiting` set of each of its shapes.
    pub(crate) listed: bool,
    /// Workers and open requests that point here.
    pub(crate) users: u64,
}

impl Profile {
    pub(crate) fn takes_from(&self, shape: &Shape, queue: &str, policy: &Policy) -> bool {
        match &self.selector {
            _ if self.spec.queues.iter().any(|named| named == queue) => true,
            Some(query) => query.matches(&policy.selectable(queue, &shape.key.attrs)),
            None => self.spec.queues.is_empty() && policy.serves(queue, &self.spec.properties),
        }
    }

    fn fits(&self, shape: &Shape, queues: &Named<Queue>, policy: &Policy) -> bool {
        self.spec.kind == shape.key.kind
            && self.takes_from(shape, queues.name(shape.key.queue), policy)
            && shape.key.terms.admit(&self.spec, &shape.key.properties)
            && !shape.demand.exceeds(&self.capacity)
    }

    /// A pinned shape finds its one worker by name, not by waking every like worker.
    fn wakes_for(&self, shape: &Shape) -> bool {
        !shape.pinned || self.names_itself
    }

    fn match_all(&mut self, shapes: &Shapes, queues: &Named<Queue>, policy: &Policy) {
        let fitting = shapes.table.iter().filter(|(_, shape)| self.fits(shape, queues, policy));
        self.shapes = fitting.map(|(id, _)| id).collect();
        let common = self.shapes.iter().filter(|&&id| self.wakes_for(&shapes.table[id]));
        self.common_shapes = common.copied().collect();
        self.listed = false;
    }
}

pub(crate) struct Profiles {
    pub(crate) table: Table<Profile>,
    ids: Map<Arc<WorkerSpec>, ProfileId>,
    /// Of all profiles.
    encoded_bytes: u64,
}

impl Profiles {
    pub(crate) fn new(seed: u64) -> Self {
        Self { table: Table::default(), ids: seeded_map(seed), encoded_bytes: 0 }
    }

    pub(crate) fn intern(
        &mut self,
        spec: WorkerSpec,
        shapes: &Shapes,
        queues: &Named<Queue>,
        policy: &Policy,
    ) -> Result<ProfileId, Refusal> {
        if let Some(&id) = self.ids.get(&spec) {
            return Ok(id);
        }
        spec.validate()?;
        let mut encoded = Vec::new();
        codec::encode(&spec, &mut encoded);
        let encoded_bytes = encoded.len() as u64;
        // Apart from the jobs' memory, so that a full engine still lets in workers to drain it.
        let limit = (policy.tuning().max_memory_bytes / 32).max(16 << 20);
        if self.encoded_bytes + encoded_bytes > limit {
            let cause = format!("the descriptions of workers are at their limit of {limit} bytes");
            return Err(Refusal::new(RefusalKind::Full, cause));
        }
        let selector = (!spec.selector.is_empty()).then(|| policy.selector(&spec.selector));
        let mut profile = Profile {
            selector: selector
                .transpose()
                .map_err(|e| Refusal::invalid(format!("selector: {e}")))?,
            capacity: capacity(&spec)?,
            names_itself: spec.properties.get(WORKER_KEY).is_some(),
            spec: Arc::new(spec),
            encoded_bytes,
            ..Profile::default()
        };
        profile.match_all(shapes, queues, policy);
        let spec = profile.spec.clone();
        let id = self.table.insert(profile);
        self.ids.insert(spec, id);
        self.encoded_bytes += encoded_bytes;
        Ok(id)
    }

    pub(crate) fn add_shape(
        &mut self,
        id: ShapeId,
        shape: &mut Shape,
        queues: &Named<Queue>,
        policy: &Policy,
    ) {
        let fitting = self.table.iter().filter(|(_, profile)| profile.fits(shape, queues, policy));
        for profile_id in fitting.map(|(id, _)| id).collect::<Vec<_>>() {
            let profile = &mut self.table[profile_id];
            profile.shapes.insert(profile.shapes.partition_point(|&other| other < id), id);
            if profile.wakes_for(shape) {
                let common = &mut profile.common_shapes;
                common.insert(common.partition_point(|&other| other < id), id);
                shape.waiting.insert(profile_id);
            }
        }
    }

    /// Makes sure that each of the profile's shapes will wake it.
    pub(crate) fn list(&mut self, id: ProfileId, shapes: &mut Shapes) {
        let profile = &mut self.table[id];
        if !std::mem::replace(&mut profile.listed, true) {
            for &shape in &profile.common_shapes {
                shapes.table[shape].waiting.insert(id);
            }
        }
    }

    /// Matches every profile again, after the rules changed.
    pub(crate) fn rematch(&mut self, shapes: &mut Shapes, queues: &Named<Queue>, policy: &Policy) {
        for id in shapes.table.ids() {
            shapes.table[id].waiting.clear();
        }
        for id in self.table.ids() {
            self.table[id].match_all(shapes, queues, policy);
            self.list(id, shapes);
        }
    }

    /// Removes unused profiles and shapes.
    pub(crate) fn sweep(&mut self, shapes: &mut Shapes) {
        let shapes_went = shapes.sweep();
        for id in self.table.ids() {
            if shapes_went {
                let (profile, stays) =
                    (&mut self.table[id], |id: &_| shapes.table.get(*id).is_some());
                profile.shapes.retain(stays);
                profile.common_shapes.retain(stays);
            }
            if self.table[id].users == 0
                && let Some(profile) = self.table.remove(id)
            {
                self.ids.remove(&profile.spec);
                self.encoded_bytes -= profile.encoded_bytes;
                for shape in profile.shapes {
                    shapes.table[shape].waiting.remove(&id);
                }
            }
        }
    }
}
