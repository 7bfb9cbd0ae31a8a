//! Shapes that no worker tells apart, with their claimable jobs in one order.
//!
//! A class holds only the first job of each group in each of its shapes. Its groups stand in the
//! order of their turns, and each group's jobs by priority and arrival.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::demand::Footprint;
use super::{ProfileId, Rank, Resource, Shape, ShapeId, WORKER_KEY};
use crate::core::collections::{Map, Sorted, Table};

pub(crate) type ClassId = u32;

/// About what a class takes, each group in it, and each profile that fits it.
const CLASS_BYTES: u64 = 1400;
const GROUP_BYTES: u64 = 400;
const FIT_BYTES: u64 = 32;

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct ClassKey {
    /// The exclusive or of the tokens of the profiles that fit.
    pub(super) profiles: u128,
    /// The counted resources that each of its jobs takes some of, in order.
    pub(super) counted: Arc<[Resource]>,
    /// The one in its footprints.
    pub(super) sized: Option<Resource>,
    /// The worker that its jobs are pinned to. Empty if they name several.
    pub(super) pin: Option<Arc<str>>,
    /// A queue with a limit or a rate has classes of its own, which claims skip while it is full.
    pub(super) limited_queue: Option<u32>,
}

impl ClassKey {
    pub(super) fn of(shape: &Shape, profiles: u128) -> Self {
        let resources = shape.demand.0.iter().map(|(resource, _)| resource);
        let counted = resources.filter(|it| matches!(it, Resource::Counted(_))).cloned().collect();
        let pin = shape.properties.values(WORKER_KEY).reduce(|_, _| "").map(Into::into);
        Self {
            profiles,
            counted,
            sized: shape.sized_resource(),
            pin,
            limited_queue: shape.is_limited.then_some(shape.queue),
        }
    }
}

/// The job that a class would hand out next.
#[derive(Clone, Copy, Debug)]
pub(crate) struct NextJob {
    pub(super) turn: u64,
    pub(super) group: u32,
    pub(crate) rank: Rank,
    pub(super) shape: ShapeId,
}

/// Never empty.
#[derive(Clone, Debug)]
struct GroupHeads {
    /// Follows the group's turn, but only through claims that could have taken a job of this class:
    /// being served by CPU workers must not cost a group its turn at the GPUs.
    turn: u64,
    heads: Sorted<(Rank, ShapeId), Footprint>,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Class {
    pub(super) key: ClassKey,
    pub(super) profiles: BTreeSet<ProfileId>,
    pub(crate) shapes: BTreeSet<ShapeId>,
    groups: BTreeMap<u32, GroupHeads>,
    /// `(turn, group)` of each group.
    rotation: Sorted<(u64, u32), Footprint>,
    /// Fitting profiles that may have a waiting claim.
    pub(crate) waiting: BTreeSet<ProfileId>,
    /// The profile to wake first, so that profiles take turns.
    pub(crate) wake_from: ProfileId,
}

impl Class {
    pub(super) fn new(key: ClassKey) -> Self {
        Self { key, ..Self::default() }
    }

    #[inline]
    pub(super) fn may_have_waiters(&self) -> bool {
        !self.waiting.is_empty() || self.key.pin.is_some()
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.rotation.is_empty()
    }

    /// The first job of each group in each shape, in order, whatever they need.
    pub(super) fn heads(&self) -> impl Iterator<Item = NextJob> {
        self.rotation.iter().flat_map(|(turn, group)| {
            self.groups[&group].heads.iter().map(move |(rank, shape)| NextJob {
                turn,
                group,
                rank,
                shape,
            })
        })
    }

    pub(super) fn turn_of(&self, group: u32) -> Option<u64> {
        Some(self.groups.get(&group)?.turn)
    }

    /// The first job whose shape `has_room`, which none past `limit` does. It counts the groups that it
    /// enters.
    #[inline]
    pub(super) fn first_with_room(
        &mut self,
        limit: Footprint,
        entered: &mut usize,
        mut has_room: impl FnMut(ShapeId) -> bool,
    ) -> Option<NextJob> {
        let groups = &mut self.groups;
        let found = self.rotation.search(limit, |(_, group), _| {
            *entered += 1;
            let heads = groups.get_mut(&group).expect("a group in the rotation has jobs");
            heads.first_with_room(group, limit, &mut has_room)
        });
        found.ok()
    }

    /// The same among the jobs of one group.
    pub(super) fn first_of_group(
        &mut self,
        group: u32,
        limit: Footprint,
        has_room: impl FnMut(ShapeId) -> bool,
    ) -> Option<NextJob> {
        self.groups.get_mut(&group)?.first_with_room(group, limit, has_room).ok()
    }

    #[inline]
    pub(super) fn set_turn(&mut self, group: u32, turn: u64) {
        if let Some(heads) = self.groups.get_mut(&group).filter(|heads| heads.turn != turn)
            && let Some(lowest) = self.rotation.remove((heads.turn, group))
        {
            self.rotation.insert((turn, group), lowest);
            heads.turn = turn;
        }
    }
}

impl GroupHeads {
    #[inline]
    fn first_with_room(
        &mut self,
        group: u32,
        limit: Footprint,
        mut has_room: impl FnMut(ShapeId) -> bool,
    ) -> Result<NextJob, Footprint> {
        let turn = self.turn;
        self.heads.search(limit, |(rank, shape), footprint| {
            has_room(shape).then_some(NextJob { turn, group, rank, shape }).ok_or(footprint)
        })
    }
}

#[derive(Default)]
pub(crate) struct Classes {
    pub(crate) table: Table<Class>,
    pub(super) ids: Map<ClassKey, ClassId>,
    /// By the name that they are pinned to.
    pub(super) pinned: BTreeMap<Arc<str>, BTreeSet<ClassId>>,
    /// Pairs of a class and a profile that fits it.
    pub(super) fits: u64,
    groups: u64,
}

impl Classes {
    pub(super) fn memory_bytes(&self) -> u64 {
        self.table.len() as u64 * CLASS_BYTES + self.groups * GROUP_BYTES + self.fits * FIT_BYTES
    }

    /// Follows a change of a group's first job in a shape. `turn` is for a group that is new here.
    #[inline]
    pub(super) fn replace_head(
        &mut self,
        id: ShapeId,
        shape: &Shape,
        group: u32,
        turn: u64,
        old: Option<Rank>,
        new: Option<Rank>,
    ) {
        let Class { groups, rotation, .. } = &mut self.table[shape.class];
        let of_group = groups.entry(group).or_insert_with(|| {
            self.groups += 1;
            rotation.insert((turn, group), shape.footprint);
            GroupHeads { turn, heads: Sorted::default() }
        });
        match old {
            Some(old) => _ = of_group.heads.remove((old, id)),
            None if of_group.heads.is_empty() => {}
            None => rotation.lower((of_group.turn, group), shape.footprint),
        }
        match new {
            Some(new) => of_group.heads.insert((new, id), shape.footprint),
            None if of_group.heads.is_empty() => {
                rotation.remove((of_group.turn, group));
                groups.remove(&group);
                self.groups -= 1;
            }
            None => {}
        }
    }
}
