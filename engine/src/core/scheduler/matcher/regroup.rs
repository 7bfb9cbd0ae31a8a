//! Keeping each shape in the class of the profiles that fit it, as shapes and profiles come and go.

use std::collections::{BTreeMap, BTreeSet};

use super::classes::{Class, ClassKey};
use super::{ClassId, Matcher, ProfileId, ShapeId};
use crate::core::Env;
use crate::core::state::State;
use crate::policy::Policy;

impl Matcher {
    /// Matches a new shape against every profile.
    #[cold]
    pub(super) fn classify(&mut self, id: ShapeId, state: &State, policy: &Policy) {
        let (shape, profiles) = (&self.shapes.table[id], &self.profiles.table);
        self.visits += 4 * profiles.len();
        let fitting = profiles.iter().filter(|(_, profile)| profile.fits(shape, state, policy));
        let fitting: Vec<_> = fitting.map(|(id, _)| id).collect();
        let key = ClassKey::of(shape, fitting.iter().fold(0, |all, &id| all ^ profiles[id].token));
        let class = self.classes.ids.get(&key).copied();
        let class = class.unwrap_or_else(|| self.create_class(key, fitting.into_iter().collect()));
        self.classes.table[class].shapes.insert(id);
        self.shapes.table[id].class = class;
    }

    /// Takes a shape that has no job out of its class.
    pub(super) fn declassify(&mut self, id: ShapeId) {
        let class = self.shapes.table[id].class;
        self.classes.table[class].shapes.remove(&id);
        if self.classes.table[class].shapes.is_empty() {
            self.delete_class(class);
        }
    }

    /// Matches a new profile against every shape. A class of which it fits only a part is split.
    pub(super) fn match_profile(&mut self, id: ProfileId, state: &State, policy: &Policy) {
        let (profile, mut fitting) = (&self.profiles.table[id], BTreeMap::<_, Vec<_>>::new());
        self.visits += 4 * self.shapes.table.len();
        for (shape_id, shape) in self.shapes.table.iter() {
            if profile.fits(shape, state, policy) {
                fitting.entry(shape.class).or_default().push(shape_id);
            }
        }
        let token = profile.token;
        for (mut class, shapes) in fitting {
            let old = &self.classes.table[class];
            let key = ClassKey { profiles: old.key.profiles ^ token, ..old.key.clone() };
            if shapes.len() == old.shapes.len() {
                self.rekey(class, key);
            } else {
                class = self.create_class(key, old.profiles.clone());
                shapes.into_iter().for_each(|shape| self.move_shape(shape, class));
            }
            self.link(class, id);
        }
    }

    /// Undoes [`Self::match_profile`]. Classes that only this profile told apart become one.
    pub(super) fn unmatch(&mut self, id: ProfileId) {
        let profile = &mut self.profiles.table[id];
        let (token, left_ms) = (profile.token, profile.left_ms);
        profile.common_classes.clear();
        for mut class in std::mem::take(&mut profile.classes) {
            let own = &mut self.classes.table[class];
            if self.profiles.table[id].is_common(own) {
                for &shape in &own.shapes {
                    let matched_ms = &mut self.shapes.table[shape].matched_ms;
                    *matched_ms = left_ms.max(*matched_ms);
                }
            }
            own.profiles.remove(&id);
            own.waiting.remove(&id);
            self.classes.fits -= 1;
            let key = ClassKey { profiles: own.key.profiles ^ token, ..own.key.clone() };
            let Some(mut twin) = self.classes.ids.get(&key).copied() else {
                self.rekey(class, key);
                continue;
            };
            if self.classes.table[twin].shapes.len() < self.classes.table[class].shapes.len() {
                (class, twin) = (twin, class);
            }
            for shape in self.classes.table[class].shapes.clone() {
                self.move_shape(shape, twin);
            }
            self.delete_class(class);
            self.rekey(twin, key);
        }
    }

    /// Matches every profile again, after the rules changed.
    pub(crate) fn rematch(&mut self, state: &State, env: &Env) {
        for id in self.profiles.table.ids() {
            self.unmatch(id);
            self.match_profile(id, state, &env.policy);
        }
        // New rules may leave a job with no worker, and its grace then starts now.
        for id in self.shapes.table.ids() {
            self.follow_queue_limits(id, state, &env.policy);
            self.shapes.table[id].matched_ms = env.clock.timer_ms;
            self.shapes_to_serve.insert(id);
        }
        for id in self.workers.table().ids() {
            self.watch_for_silence(env, id);
        }
    }

    /// Moves a shape whose queue has gained or lost its limits.
    fn follow_queue_limits(&mut self, id: ShapeId, state: &State, policy: &Policy) {
        let shape = &mut self.shapes.table[id];
        let is_limited = policy.queue_limits(state.queues.name(shape.queue)).is_some();
        if std::mem::replace(&mut shape.is_limited, is_limited) == is_limited {
            return;
        }
        let (from, old) = (shape.class, &self.classes.table[shape.class]);
        let (key, profiles) = (ClassKey::of(shape, old.key.profiles), old.profiles.clone());
        let to = self.classes.ids.get(&key).copied();
        let to = to.unwrap_or_else(|| self.create_class(key, profiles));
        self.move_shape(id, to);
        if self.classes.table[from].shapes.is_empty() {
            self.delete_class(from);
        }
    }

    fn create_class(&mut self, key: ClassKey, profiles: BTreeSet<ProfileId>) -> ClassId {
        let id = self.classes.table.insert(Class::new(key.clone()));
        if let Some(name) = &key.pin {
            self.classes.pinned.entry(name.clone()).or_default().insert(id);
        }
        self.classes.ids.insert(key, id);
        profiles.into_iter().for_each(|profile| self.link(id, profile));
        id
    }

    fn delete_class(&mut self, id: ClassId) {
        let Some(Class { key, profiles, .. }) = self.classes.table.remove(id) else { return };
        self.classes.ids.remove(&key);
        if let Some(name) = &key.pin
            && self
                .classes
                .pinned
                .get_mut(name)
                .is_some_and(|ids| ids.remove(&id) && ids.is_empty())
        {
            self.classes.pinned.remove(name);
        }
        self.classes.fits -= profiles.len() as u64;
        for profile in profiles {
            let profile = &mut self.profiles.table[profile];
            profile.classes.remove(&id);
            if let Ok(at) = profile.common_classes.binary_search(&id) {
                profile.common_classes.remove(at);
            }
        }
    }

    fn rekey(&mut self, id: ClassId, key: ClassKey) {
        let old = std::mem::replace(&mut self.classes.table[id].key, key.clone());
        self.classes.ids.remove(&old);
        self.classes.ids.insert(key, id);
    }

    fn link(&mut self, class_id: ClassId, profile_id: ProfileId) {
        let (class, profile) =
            (&mut self.classes.table[class_id], &mut self.profiles.table[profile_id]);
        self.classes.fits += 1;
        class.profiles.insert(profile_id);
        profile.classes.insert(class_id);
        if profile.is_common(class) {
            let common = &mut profile.common_classes;
            common.insert(common.partition_point(|&other| other < class_id), class_id);
            class.waiting.insert(profile_id);
        }
    }

    /// Each of its groups gets the earlier of its two turns.
    fn move_shape(&mut self, id: ShapeId, to: ClassId) {
        let shape = &mut self.shapes.table[id];
        let from = shape.class;
        let heads = shape.heads().filter(|_| !shape.is_paused);
        let turn_of = |group| self.classes.table[from].turn_of(group).unwrap_or(0);
        let heads: Vec<_> = heads.map(|(group, head)| (group, head, turn_of(group))).collect();
        for &(group, head, turn) in &heads {
            self.classes.replace_head(id, shape, group, turn, Some(head), None);
        }
        self.classes.table[from].shapes.remove(&id);
        self.classes.table[to].shapes.insert(id);
        shape.class = to;
        for (group, head, turn) in heads {
            self.classes.replace_head(id, shape, group, turn, None, Some(head));
            let class = &mut self.classes.table[to];
            class.set_turn(group, class.turn_of(group).map_or(turn, |own| own.min(turn)));
        }
    }
}
