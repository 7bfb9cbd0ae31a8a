//! The nodes that have introduced themselves, members or not.

use std::collections::BTreeMap;

use super::packet::{Intro, Route};
use super::roster::Id;

pub(super) const INTRO_EVERY_MS: u64 = 200;
/// A node that is silent for longer counts as down.
pub(super) const REACHABLE_MS: u64 = 1000;
const MAX_CONTACTS: usize = 64;

pub(super) struct Contact {
    pub id: Id,
    pub cluster: u64,
    pub intro: Intro,
    pub heard_ms: u64,
}

impl Contact {
    pub(super) fn is_reachable(&self, now_ms: u64) -> bool {
        now_ms <= self.heard_ms + REACHABLE_MS
    }

    /// Whether it may take a seat in `cluster`.
    pub(super) fn fits(&self, cluster: u64) -> bool {
        self.cluster == cluster || (self.cluster == 0 && self.intro.past.yields_to(cluster))
    }
}

#[derive(Default)]
pub(super) struct Contacts(BTreeMap<Id, Contact>);

impl Contacts {
    pub(super) fn meet(&mut self, route: Route, intro: Intro, now_ms: u64) {
        let Route { from: id, cluster, .. } = route;
        self.0.insert(id, Contact { id, cluster, intro, heard_ms: now_ms });
        if self.0.len() > MAX_CONTACTS {
            let stalest = self.0.values().min_by_key(|it| it.heard_ms).map_or(id, |it| it.id);
            self.0.remove(&stalest);
        }
    }

    pub(super) fn hear(&mut self, id: Id, now_ms: u64) {
        if let Some(contact) = self.0.get_mut(&id) {
            contact.heard_ms = now_ms;
        }
    }

    pub(super) fn get(&self, id: Id) -> Option<&Contact> {
        self.0.get(&id)
    }

    pub(super) fn reachable(&self, now_ms: u64) -> impl Iterator<Item = &Contact> {
        self.0.values().filter(move |contact| contact.is_reachable(now_ms))
    }

    /// Whoever last spoke as `node`, if that was just now.
    pub(super) fn speaking_as(&self, node: u16, now_ms: u64) -> Option<&Contact> {
        self.reachable(now_ms).filter(|it| it.id.node() == node).max_by_key(|it| it.heard_ms)
    }
}
