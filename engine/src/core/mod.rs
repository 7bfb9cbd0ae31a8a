//! The state machine. It has no clock, socket, file or unseeded randomness: time and seeds are
//! inputs, and events and replies are outputs.
//!
//! A [`command`] reads the [`db`] and the [`index`]es and decides events. [`commit`] logs each
//! event, applies it to the database and brings the indexes up to date. Recovery applies the same
//! events to the database alone, then builds the indexes once.

mod background;
mod clients;
mod clock;
mod collections;
mod command;
mod commit;
mod db;
mod describe;
mod index;
mod level;
mod restore;
#[cfg(test)]
mod tests;

use std::collections::{BTreeSet, VecDeque};

use headrace_wire::frame::RequestFrame;
use headrace_wire::{Refusal, RefusalKind, Reply, Request, check_name};

pub(crate) use self::clients::{ConnId, Output, Principal};
pub(crate) use self::clock::Now;
#[cfg(test)]
pub(crate) use self::db::formats;
pub(crate) use self::db::{Corrupt, Image};
pub(crate) use self::level::level_raised_by;
pub(crate) use self::restore::{Restorer, describe_events};

use self::background::{Grace, PendingWork, WallTimer};
use self::clients::{Clients, ReplyTo};
use self::clock::Clock;
use self::collections::{KeyedTimers, Named, SlotIndex, Timers};
use self::command::{OfferState, Schedules, Subscribers, Watches};
use self::db::{Database, Slot};
use self::index::{Leases, Locks, Profiles, ShapeId, Shapes, WaitLists, WaitTimes, Worker};
use crate::policy::Policy;

pub(crate) struct Core {
    policy: Policy,
    clock: Clock,
    rng: fastrand::Rng,
    disk_full: bool,
    level: u32,

    db: Database,
    /// Encoded events that the log has yet to take.
    log: Vec<u8>,
    // Both reused, to save an allocation a request.
    contenders: Vec<ShapeId>,
    granted: Vec<Slot>,

    ids: SlotIndex,
    /// Unfinished jobs by unique key.
    uniques: SlotIndex,
    /// `(set, seq, slot)` of every retained job that is in a set.
    set_members: BTreeSet<(u32, u64, Slot)>,
    /// `(slot, seq)` in the order of finishing. A rerun leaves its old entry behind.
    finished: VecDeque<(Slot, u64)>,
    shapes: Shapes,
    wait_lists: WaitLists,
    locks: Locks,
    leases: Leases,
    wait_times: WaitTimes,
    wall_timers: Timers<(Slot, WallTimer)>,
    /// On the monotonic clock.
    graces: KeyedTimers<(Slot, Grace)>,
    schedules: Schedules,

    workers: Named<Worker>,
    /// The last [`Worker::description`] given out.
    descriptions: u64,
    profiles: Profiles,
    clients: Clients,
    watches: Watches,
    subscribers: Subscribers,
    offer_state: OfferState,
    pending_work: PendingWork,
}

/// Who sent a request, and whether it is a resend.
#[derive(Clone, Copy)]
struct Call {
    reply_to: ReplyTo,
    resent_after: Option<u64>,
}

impl Call {
    /// Whether an earlier copy of this request could have made what stands at `position`.
    fn may_have_made(self, position: u64) -> bool {
        self.resent_after.is_some_and(|seen| position > seen)
    }
}

/// A reply, or `None` from a request that waits.
type Answer = Result<Option<Reply>, Refusal>;

impl Core {
    pub(crate) fn handle(&mut self, conn: ConnId, frame: RequestFrame) {
        let reply_to = ReplyTo { conn, request: frame.id };
        if self.clients.client(conn).is_none() {
            return;
        }
        let mut call = Call { reply_to, resent_after: frame.resent_after };
        let mut frame = frame;
        if let Request::Work(work) = frame.request {
            let reports = work.reports.0.into_iter().map(|it| self.report(call, it));
            let mut statuses: Vec<_> = reports.collect();
            statuses.extend(work.renewals.0.into_iter().map(|it| self.renew(call, it)));
            call.reply_to.request = frame.id.saturating_add(statuses.len() as u64);
            if !statuses.is_empty() || work.claim.is_none() {
                self.clients.send(reply_to, Reply::Statuses(statuses));
            }
            let Some(claim) = work.claim else { return self.follow_up_request() };
            frame.request = Request::Claim(claim.into());
        }
        let reply_to = call.reply_to;
        match self.decide(call, frame.request) {
            Ok(Some(reply)) => self.clients.send(reply_to, reply),
            Ok(None) => {}
            Err(refusal) => self.clients.send(reply_to, Reply::Refused(refusal)),
        }
        self.follow_up_request();
    }

    fn decide(&mut self, call: Call, request: Request) -> Answer {
        self.check_ownership(call, &request)?;
        Ok(Some(match request {
            Request::Enqueue(jobs) => Reply::Enqueued(self.enqueue_for(call, jobs.0)?),
            Request::Claim(mut claim) => return self.claim(call, &mut claim),
            Request::Report(report) => Reply::Status(self.report(call, report)?),
            Request::Renew(renew) => Reply::Status(self.renew(call, renew)?),
            Request::Ping => Reply::Done,
            Request::Sample(sample) => Reply::Offers(self.sample(call, *sample)?),
            Request::Cancel(id) => Reply::Status(self.cancel(&id)?),
            Request::Show(id) => Reply::Job(Box::new(self.info(self.slot_of(&id)?))),
            Request::Watch(id) => self.watch(call, &id)?,
            Request::Withdraw(request) => self.withdraw(ReplyTo { request, ..call.reply_to }),
            Request::Stats => Reply::Stats(self.stats()),
            Request::Heartbeat(mut worker) => {
                self.identify(call, &mut worker).map(|_| Reply::Done)?
            }
            Request::Offers(worker) => self.open_offers(call, *worker)?,
            Request::StillPending(ids) => Reply::Ids(self.still_pending(ids)?),
            Request::Workers => Reply::Workers(self.list_workers()),
            Request::Migrate(migrate) => Reply::Migrated(self.migrate(&migrate)),
            Request::Rerun(id) => Reply::Status(self.rerun(call, &id)?),
            Request::Force(id) => Reply::Status(self.force(&id)?),
            Request::Prioritize(target, priority) => self.prioritize(&target, priority)?,
            Request::List(query) => Reply::Page(self.list(&query)),
            Request::ListSets(cursor) => Reply::Sets(self.list_sets(cursor)),
            Request::ShowSet(name) => Reply::Set(self.set_info(self.set_named(&name)?)),
            Request::CancelSet(name) => Reply::Set(self.cancel_set(&name)?),
            Request::SealSet(name) => Reply::Set(self.seal_set(&name)?),
            Request::Pause(queue, paused) => Reply::Stats(vec![self.pause(queue, paused)?]),
            Request::Quarantine(worker, on) => self.quarantine(worker, on).map(|()| Reply::Done)?,
            Request::PutSchedule(new) => Reply::Schedules(vec![self.put_schedule(call, *new)?]),
            Request::DeleteSchedule(name) => {
                self.delete_schedule(call, name).map(|()| Reply::Done)?
            }
            Request::Schedules => Reply::Schedules(self.list_schedules()),
            Request::Changes(query) => return self.changes(call, query),
            _ => return Err(Refusal::new(RefusalKind::Unsupported, "this engine cannot do that")),
        }))
    }

    /// Replies and pushes. Each may leave once every event made so far is durable.
    pub(crate) fn outputs(&mut self) -> impl Iterator<Item = Output> {
        self.publish_changes();
        self.clients.outputs.drain(..)
    }

    /// Whether [`Self::outputs`] may have any.
    #[inline]
    pub(crate) fn may_have_outputs(&self) -> bool {
        !self.clients.outputs.is_empty() || !self.subscribers.is_empty()
    }

    /// Encoded events, for the log to take whole. Between calls they end on a command's boundary.
    pub(crate) fn events(&mut self) -> &mut Vec<u8> {
        &mut self.log
    }

    pub(crate) fn position(&self) -> u64 {
        self.db.counters.position
    }

    /// The state after every event made so far.
    pub(crate) fn image(&self) -> Image {
        self.db.image()
    }

    /// An estimate of the memory that jobs take, which a snapshot's size follows.
    pub(crate) fn live_bytes(&self) -> u64 {
        self.db.bytes
    }

    pub(crate) fn set_policy(&mut self, policy: Policy) {
        // New rules may leave a job with no worker, and its grace then starts now.
        for shape in self.shapes.table.ids() {
            self.shapes.table[shape].matched_ms = self.clock.mono_ms;
        }
        let old = std::mem::replace(&mut self.policy, policy);
        if !old.has_attributes_of(&self.policy) {
            self.reshape_jobs();
        }
        self.profiles.rematch(&mut self.shapes, &self.db.queues, &self.policy);
        self.pending_work.shapes.extend(self.shapes.table.ids());
    }

    /// While the disk is full, new work is refused and workers still drain.
    pub(crate) fn set_disk_full(&mut self, full: bool) {
        self.disk_full = full;
    }

    fn find(&self, id: &str) -> Option<Slot> {
        let id = id.as_bytes();
        self.ids.find(id, |slot| self.db.jobs[slot].body.id_bytes() == id)
    }

    fn slot_of(&self, id: &str) -> Result<Slot, Refusal> {
        self.find(id).ok_or_else(|| unknown_job(id))
    }
}

fn unknown_job(id: &str) -> Refusal {
    check_name("id", id).err().unwrap_or_else(|| not_retained("job", id))
}

fn not_retained(what: &str, name: &str) -> Refusal {
    let message = format!("there is no {what} {name:?}, or it finished and is past its retention");
    Refusal::new(RefusalKind::NotFound, message)
}

fn full(message: String) -> Refusal {
    Refusal::new(RefusalKind::Full, message)
}
