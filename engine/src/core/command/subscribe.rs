//! The feed of state changes. Subscribers pull, so a slow one costs the engine nothing.

use std::collections::{BTreeMap, BTreeSet};

use headrace_wire::limits::MAX_DURATION;
use headrace_wire::{Change, ChangeBatch, ChangeFilter, ChangeQuery, Refusal, Reply, check_name};

use super::page_size;
use crate::core::clients::{OpenRequest, WaiterId};
use crate::core::clock::millis;
use crate::core::db::FeedEntry;
use crate::core::{Answer, Call, Core};

const DEFAULT_CHANGES: u32 = 1000;
/// With every name at its longest, this many still fit a frame.
const MAX_CHANGES: usize = 20_000;
/// Shared among the queries that wake together. Each reads on from its cursor.
const MAX_CHANGES_PUBLISHED: usize = 1 << 18;

/// The facets of a change that a filter can name: nothing, its job, its set, its queue.
const FACETS: usize = 4;

fn facet(filter: &ChangeFilter) -> (usize, &str) {
    match filter {
        ChangeFilter::Job(id) => (1, id),
        ChangeFilter::Set(set) => (2, set),
        ChangeFilter::Queue(queue) => (3, queue),
        _ => (0, ""),
    }
}

/// Queries that wait for a change.
#[derive(Default)]
pub(crate) struct Subscribers {
    by_facet: [BTreeMap<String, BTreeSet<WaiterId>>; FACETS],
    /// No change up to this cursor matches a query that still waits.
    published: u64,
}

impl Subscribers {
    pub(crate) fn is_empty(&self) -> bool {
        self.by_facet.iter().all(BTreeMap::is_empty)
    }

    pub(crate) fn add(&mut self, waiter: WaiterId, filter: &ChangeFilter) {
        let (facet, name) = facet(filter);
        self.by_facet[facet].entry(name.into()).or_default().insert(waiter);
    }

    pub(crate) fn remove(&mut self, waiter: WaiterId, filter: &ChangeFilter) {
        let (facet, name) = facet(filter);
        let waiting = &mut self.by_facet[facet];
        if waiting.get_mut(name).is_some_and(|all| all.remove(&waiter) && all.is_empty()) {
            waiting.remove(name);
        }
    }
}

impl Core {
    pub(in crate::core) fn changes(&mut self, call: Call, mut query: ChangeQuery) -> Answer {
        if let (1.., name) = facet(&query.filter) {
            check_name("filter", name)?;
        }
        if query.wait > MAX_DURATION {
            return Err(Refusal::invalid("wait is over the limit of ten years"));
        }
        let batch = self.read_changes(&query);
        if batch.gap || !batch.changes.is_empty() || query.wait.is_zero() {
            return Ok(Some(Reply::Changes(batch)));
        }
        self.publish_changes();
        query.after = Some(batch.cursor);
        let wait_ms = millis(query.wait);
        self.open_request(call.reply_to, OpenRequest::Changes(query), Some(wait_ms))?;
        Ok(None)
    }

    /// Answers a query that has waited, without searching again what it is known not to match.
    pub(in crate::core) fn resume_changes(&self, mut query: ChangeQuery) -> ChangeBatch {
        query.after = query.after.max(Some(self.subscribers.published));
        self.read_changes(&query)
    }

    fn facets<'a>(&'a self, entry: &'a FeedEntry) -> [&'a str; FACETS] {
        ["", &entry.id, entry.set.as_deref().unwrap_or(""), self.db.queues.name(entry.queue)]
    }

    fn read_changes(&self, query: &ChangeQuery) -> ChangeBatch {
        let feed = &self.db.feed;
        let after = query.after.unwrap_or(feed.head());
        let (facet, name) = facet(&query.filter);
        let max = page_size(query.max, DEFAULT_CHANGES).min(MAX_CHANGES);
        let matching = feed.since(after).filter(|(_, entry)| self.facets(entry)[facet] == name);
        let changes: Vec<_> =
            matching.take(max).map(|(cursor, entry)| self.change(cursor, entry)).collect();
        let cursor = changes.get(max - 1).map_or(feed.head(), |last| last.cursor);
        // A cursor from the future belongs to other data, as after a restore from a backup.
        let gap = !(feed.tail()..=feed.head()).contains(&after);
        ChangeBatch::default().changes(changes).cursor(cursor).gap(gap)
    }

    fn change(&self, cursor: u64, entry: &FeedEntry) -> Change {
        let [_, id, set, queue] = self.facets(entry);
        let change =
            Change::default().cursor(cursor).at_ms(entry.at_ms).id(id).queue(queue).set(set);
        change.state(entry.state).set_resolved(entry.set_resolved)
    }

    /// Answers the waiting queries that a change since the last call matches.
    pub(in crate::core) fn publish_changes(&mut self) {
        let (feed, subscribers) = (&self.db.feed, &self.subscribers);
        if subscribers.is_empty() {
            self.subscribers.published = feed.head();
            return;
        }
        let mut woken = BTreeSet::<WaiterId>::new();
        if subscribers.published < feed.tail() {
            woken.extend(subscribers.by_facet.iter().flat_map(BTreeMap::values).flatten());
        } else {
            for (_, entry) in feed.since(subscribers.published) {
                for (waiting, name) in subscribers.by_facet.iter().zip(self.facets(entry)) {
                    let last_waiter = waiting.get(name);
                    let is_new = |all: &&BTreeSet<_>| {
                        all.first().is_some_and(|first| !woken.contains(first))
                    };
                    if let Some(last_waiter) = last_waiter.filter(is_new) {
                        woken.extend(last_waiter);
                    }
                }
            }
        }
        let share = MAX_CHANGES_PUBLISHED.div_ceil(woken.len().max(1));
        for WaiterId { reply_to, .. } in woken {
            if let Some(OpenRequest::Changes(query)) = self.close_request(reply_to) {
                let max = page_size(query.max, DEFAULT_CHANGES).min(share) as u32;
                let batch = self.resume_changes(query.max(max));
                self.clients.send(reply_to, Reply::Changes(batch));
            }
        }
        self.subscribers.published = self.db.feed.head();
    }
}
