//! The feed of state changes. Subscribers pull, so a slow one costs the engine nothing.

use std::collections::{BTreeMap, BTreeSet};

use headrace_wire::limits::MAX_DURATION;
use headrace_wire::{Change, ChangeBatch, ChangeFilter, ChangeQuery, Refusal, Reply, check_name};

use super::{OpenRequest, Replies, ReplyTo, Sessions, WaiterId};
use crate::core::Txn;
use crate::core::clock::millis;
use crate::core::command::page_size;
use crate::core::state::{FeedEntry, State};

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
pub(super) struct Subscribers {
    by_facet: [BTreeMap<String, BTreeSet<WaiterId>>; FACETS],
    /// No change up to this cursor matches a query that still waits.
    published: u64,
}

impl Subscribers {
    fn is_empty(&self) -> bool {
        self.by_facet.iter().all(BTreeMap::is_empty)
    }

    pub(super) fn add(&mut self, waiter: WaiterId, filter: &ChangeFilter) {
        let (facet, name) = facet(filter);
        self.by_facet[facet].entry(name.into()).or_default().insert(waiter);
    }

    pub(super) fn remove(&mut self, waiter: WaiterId, filter: &ChangeFilter) {
        let (facet, name) = facet(filter);
        let waiting = &mut self.by_facet[facet];
        if waiting.get_mut(name).is_some_and(|all| all.remove(&waiter) && all.is_empty()) {
            waiting.remove(name);
        }
    }

    /// Answers a query that has waited, without searching again what it is known not to match.
    pub(super) fn resume(&self, state: &State, mut query: ChangeQuery) -> ChangeBatch {
        query.after = query.after.max(Some(self.published));
        read_changes(state, &query)
    }
}

impl Sessions {
    /// Gives `None` if the query waits.
    pub(in crate::core) fn changes(
        &mut self,
        tx: &mut Txn<'_>,
        reply_to: ReplyTo,
        mut query: ChangeQuery,
        out: &mut dyn Replies,
    ) -> Result<Option<Reply>, Refusal> {
        if let (1.., name) = facet(&query.filter) {
            check_name("filter", name)?;
        }
        if query.wait > MAX_DURATION {
            return Err(Refusal::invalid("wait is over the limit of ten years"));
        }
        let batch = read_changes(tx.state(), &query);
        if batch.gap || !batch.changes.is_empty() || query.wait.is_zero() {
            return Ok(Some(Reply::Changes(batch)));
        }
        self.publish_changes(tx, out);
        query.after = Some(batch.cursor);
        let wait_ms = millis(query.wait);
        self.open_request(tx, reply_to, OpenRequest::Changes(query), Some(wait_ms))?;
        Ok(None)
    }

    /// Answers the waiting queries that a change since the last call matches.
    pub(in crate::core) fn publish_changes(&mut self, tx: &mut Txn<'_>, out: &mut dyn Replies) {
        let (feed, subscribers) = (&tx.state().feed, &self.subscribers);
        if subscribers.is_empty() {
            self.subscribers.published = feed.head();
            return;
        }
        let mut woken = BTreeSet::<WaiterId>::new();
        if subscribers.published < feed.tail() {
            woken.extend(subscribers.by_facet.iter().flat_map(BTreeMap::values).flatten());
        } else {
            for (_, entry) in feed.since(subscribers.published) {
                for (waiting, name) in subscribers.by_facet.iter().zip(facets(tx.state(), entry)) {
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
            if let Some(OpenRequest::Changes(query)) = self.close_request(tx, reply_to) {
                let max = page_size(query.max, DEFAULT_CHANGES).min(share) as u32;
                let batch = self.subscribers.resume(tx.state(), query.max(max));
                reply_to.send(tx.state(), Reply::Changes(batch), out);
            }
        }
        self.subscribers.published = tx.state().feed.head();
    }
}

fn facets<'a>(state: &'a State, entry: &'a FeedEntry) -> [&'a str; FACETS] {
    ["", &entry.id, entry.set.as_deref().unwrap_or(""), state.queues.name(entry.queue)]
}

fn read_changes(state: &State, query: &ChangeQuery) -> ChangeBatch {
    let feed = &state.feed;
    let after = query.after.unwrap_or(feed.head());
    let (facet, name) = facet(&query.filter);
    let max = page_size(query.max, DEFAULT_CHANGES).min(MAX_CHANGES);
    let matching = feed.since(after).filter(|(_, entry)| facets(state, entry)[facet] == name);
    let changes: Vec<_> =
        matching.take(max).map(|(cursor, entry)| change(state, cursor, entry)).collect();
    let cursor = changes.get(max - 1).map_or(feed.head(), |last| last.cursor);
    // A cursor from the future belongs to other data, as after a restore from a backup.
    let gap = !(feed.tail()..=feed.head()).contains(&after);
    ChangeBatch::default().changes(changes).cursor(cursor).gap(gap)
}

fn change(state: &State, cursor: u64, entry: &FeedEntry) -> Change {
    let [_, id, set, queue] = facets(state, entry);
    let change = Change::default().cursor(cursor).at_ms(entry.at_ms).id(id).queue(queue).set(set);
    change.state(entry.state).set_resolved(entry.set_resolved)
}
