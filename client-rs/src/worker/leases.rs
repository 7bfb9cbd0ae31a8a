//! The leases that a client keeps alive, and when each is due. It does no I/O.
//!
//! Most jobs end before their first renewal. Such a job costs one entry in a map, and no timer.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::Duration;

use bytes::Bytes;
use foldhash::HashMap;
use headrace_wire::limits::{DEFAULT_TTL, MAX_DURATION};
use headrace_wire::{Claimed, Lease, Renew};
use tokio::sync::Notify;
use tokio::time::Instant;

use crate::Result;

/// Two renewals in a row may then be late without harm.
const RENEWALS_PER_TTL: u32 = 3;
/// Renewals also keep the worker in the registry, so a long lease has them no further apart.
const MAX_INTERVAL: Duration = Duration::from_secs(10);
const MIN_INTERVAL: Duration = Duration::from_millis(1);
/// An engine whose disk is slow hears renewals long before it answers them, so the next one does
/// not wait for the last one's answer. This many may be unanswered.
const MAX_UNANSWERED: u8 = 32;
/// A renewer that wakes this late has not been running.
const SUSPENSION: Duration = Duration::from_secs(1);
const RETRY_PAUSE: Duration = Duration::from_millis(100);
/// A push can overtake the making of its guard. One that is forgotten shows at the next renewal.
const MAX_EARLY_PUSHES: usize = 256;

/// Why a worker no longer holds its lease. It should stop working on the job.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum LeaseLoss {
    /// The engine ended it: the job was cancelled, say, or the lease expired.
    #[error("the lease was lost: {0}")]
    Ended(String),
    /// No renewal got through for so long that the job has probably gone to another worker.
    #[error("the lease could not be renewed: {0}")]
    Unrenewed(String),
}

/// A lease's token, and a number that tells apart two guards with the same one.
type Key = (u64, u32);

/// What a lease's guard, its job and the table share.
pub(super) struct HeldLease {
    pub(super) lease: Lease,
    /// How long after its last renewal the lease is given up. Its end alone proves nothing: an
    /// engine that was down grants every live lease one more ttl when it is back.
    pub(super) total_timeout: Duration,
    key: Key,
    loss: OnceLock<LeaseLoss>,
    must_stop: AtomicBool,
    /// Signals a change of either of the two above.
    on_change: Notify,
    leases: Arc<Leases>,
}

impl HeldLease {
    pub(super) fn loss(&self) -> Option<&LeaseLoss> {
        self.loss.get()
    }

    pub(super) async fn lost(&self) -> &LeaseLoss {
        loop {
            let notified = self.on_change.notified();
            match self.loss() {
                Some(loss) => return loss,
                None => notified.await,
            }
        }
    }

    pub(super) fn request_stop(&self) {
        self.must_stop.store(true, Ordering::SeqCst);
        self.on_change.notify_waiters();
    }

    pub(super) async fn stop_requested(&self) {
        loop {
            let notified = self.on_change.notified();
            if self.must_stop.load(Ordering::SeqCst) {
                return;
            }
            notified.await;
        }
    }

    pub(super) fn set_progress(&self, progress: Bytes) -> Result<()> {
        let renew = Renew::default().progress(progress);
        renew.validate()?;
        let mut table = self.leases.table();
        if let Some(entry) = table.entry(self) {
            entry.progress = renew.progress;
            if !std::mem::replace(&mut entry.is_urgent, true) {
                table.urgent.push(self.key);
                self.leases.changed.notify_one();
            }
        }
        Ok(())
    }

    /// Ends the renewals. The lease is not lost after this.
    pub(super) fn forget(&self) {
        self.leases.table().remove(self);
    }

    fn lose(&self, loss: LeaseLoss) {
        let _ = self.loss.set(loss);
        self.on_change.notify_waiters();
    }
}

impl fmt::Debug for HeldLease {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.lease.fmt(f)
    }
}

#[derive(Default)]
pub(crate) struct Leases {
    table: Mutex<Table>,
    /// Wakes the renewer before its time.
    pub(super) changed: Notify,
}

#[derive(Default)]
pub(super) struct Table {
    entries: HashMap<Key, Entry>,
    /// Entries to renew before they are due. Some may be gone.
    urgent: Vec<Key>,
    /// When the renewer next looks at every entry. `None` while there is no renewer.
    next_look: Option<Instant>,
    /// The job's id and the reason, by token.
    early_pushes: BTreeMap<u64, (String, String)>,
}

struct Entry {
    held: Arc<HeldLease>,
    interval: Duration,
    due: Instant,
    give_up: Instant,
    progress: Bytes,
    /// The engine should hear of the lease and its progress without waiting until it is due.
    is_urgent: bool,
    unanswered: u8,
}

/// Renewals to send, with the lease of each.
#[derive(Default)]
pub(super) struct Due {
    pub(super) renewals: Vec<Renew>,
    pub(super) leases: Vec<Arc<HeldLease>>,
}

impl Leases {
    pub(super) fn table(&self) -> MutexGuard<'_, Table> {
        self.table.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Adds a lease that was granted just before `now`. The flag says that a renewer must be
    /// started.
    pub(super) fn hold(
        self: &Arc<Self>,
        job: &Claimed,
        outage_grace: Duration,
        now: Instant,
    ) -> (Arc<HeldLease>, bool) {
        let ttl = if job.ttl.is_zero() { DEFAULT_TTL } else { job.ttl.min(MAX_DURATION) };
        let interval = (ttl / RENEWALS_PER_TTL).clamp(MIN_INTERVAL, MAX_INTERVAL);
        let total_timeout = ttl + ttl.max(outage_grace);
        let (lease, mut table) = (job.lease.clone(), self.table());
        let mut key = (lease.token, 0);
        while table.entries.contains_key(&key) {
            key.1 += 1;
        }
        let (loss, on_change, leases) = (OnceLock::new(), Notify::new(), Arc::clone(self));
        let held = Arc::new(HeldLease {
            lease,
            total_timeout,
            key,
            loss,
            must_stop: AtomicBool::new(false),
            on_change,
            leases,
        });
        if let Some((id, reason)) = table.early_pushes.remove(&key.0)
            && id == job.lease.id
        {
            held.lose(LeaseLoss::Ended(reason));
            return (held, false);
        }
        let (due, give_up) = (now + interval, now + total_timeout);
        let (progress, shared) = (Bytes::new(), Arc::clone(&held));
        let entry = Entry {
            held: shared,
            interval,
            due,
            give_up,
            progress,
            is_urgent: false,
            unanswered: 0,
        };
        table.entries.insert(key, entry);
        let needs_renewer = table.next_look.is_none();
        if table.look_by(due) {
            self.changed.notify_one();
        }
        (held, needs_renewer)
    }

    /// Takes the engine's word that it has ended a lease.
    pub(crate) fn ended(&self, lease: Lease, reason: String) {
        let mut table = self.table();
        let guards = (0..).map_while(|number| table.entries.get(&(lease.token, number)));
        let held = guards.map(|entry| &entry.held).filter(|held| held.lease == lease);
        let held: Vec<_> = held.cloned().collect();
        held.iter().for_each(|held| table.lose(held, LeaseLoss::Ended(reason.clone())));
        if held.is_empty() {
            if table.early_pushes.len() == MAX_EARLY_PUSHES {
                table.early_pushes.pop_first();
            }
            table.early_pushes.insert(lease.token, (lease.id, reason));
        }
    }
}

impl Table {
    fn entry(&mut self, held: &HeldLease) -> Option<&mut Entry> {
        self.entries.get_mut(&held.key).filter(|entry| std::ptr::eq(&*entry.held, held))
    }

    fn remove(&mut self, held: &HeldLease) -> Option<Entry> {
        self.entry(held)?;
        self.entries.remove(&held.key)
    }

    fn lose(&mut self, held: &HeldLease, loss: LeaseLoss) {
        if self.remove(held).is_some() {
            held.lose(loss);
        }
    }

    /// Returns whether that is earlier than planned.
    fn look_by(&mut self, time: Instant) -> bool {
        let is_earlier = self.next_look.is_none_or(|planned| time < planned);
        self.next_look = self.next_look.filter(|_| !is_earlier).or(Some(time));
        is_earlier
    }

    /// Progress is not durable, so an engine that may have restarted needs to hear it again.
    pub(super) fn renew_all_now(&mut self, now: Instant) {
        for entry in self.entries.values_mut() {
            (entry.due, entry.is_urgent) = (now, true);
        }
        self.look_by(now);
    }

    /// Takes what is to be renewed now, and gives up the leases that have gone unrenewed for too
    /// long. `outage` says why there is no connection. Returns when to call again, or `None` if
    /// no lease is left, in which case the renewer must end.
    pub(super) fn take_due(
        &mut self,
        now: Instant,
        outage: Option<&str>,
        due: &mut Due,
    ) -> Option<Instant> {
        for key in self.urgent.drain(..) {
            let entry = self.entries.get_mut(&key);
            if let Some(entry) = entry.filter(|entry| entry.is_urgent && entry.unanswered == 0) {
                entry.renew(now, due);
            }
        }
        let Some(lateness) = now.checked_duration_since(self.next_look?) else {
            return self.next_look;
        };
        // Without a connection, one renewal is enough to go out first on the next.
        let max_unanswered = if outage.is_some() { 1 } else { MAX_UNANSWERED };
        self.entries.retain(|_, entry| {
            // Even a process that was suspended for long gives the engine a chance to answer.
            if lateness > SUSPENSION {
                entry.give_up = entry.give_up.max(now + entry.interval.max(SUSPENSION));
            }
            if now >= entry.give_up {
                let cause = outage.unwrap_or("the engine did not reply in time");
                entry.held.lose(LeaseLoss::Unrenewed(cause.into()));
                return false;
            }
            // Those that are nearly due come along, which keeps the looks few and the batches large.
            if entry.due <= now + entry.interval / 4 {
                match entry.unanswered < max_unanswered {
                    true => entry.renew(now, due),
                    false => entry.due = now + entry.interval,
                }
            }
            true
        });
        self.entries.shrink_to(2 * self.entries.len());
        self.next_look = self.entries.values().map(|entry| entry.due.min(entry.give_up)).min();
        self.next_look
    }

    /// Takes the answer to a renewal that was sent at `asked`.
    pub(super) fn answered(&mut self, held: &HeldLease, asked: Instant, answer: &Result<()>) {
        let Some(entry) = self.entry(held) else { return };
        entry.unanswered -= 1;
        match answer {
            Ok(()) => {
                entry.give_up = entry.give_up.max(asked + held.total_timeout);
                if entry.is_urgent {
                    self.urgent.push(held.key);
                }
            }
            Err(error) if error.is_transient() => {
                let due = entry.due.min(Instant::now() + RETRY_PAUSE);
                (entry.due, entry.is_urgent) = (due, true);
                self.look_by(due);
            }
            Err(error) => self.lose(held, LeaseLoss::Ended(error.to_string())),
        }
    }
}

impl Entry {
    fn renew(&mut self, now: Instant, due: &mut Due) {
        let mut renew = Renew::default().lease(self.held.lease.clone());
        if std::mem::take(&mut self.is_urgent) {
            renew.progress = self.progress.clone();
        }
        (self.due, self.unanswered) = (now + self.interval, self.unanswered + 1);
        due.renewals.push(renew);
        due.leases.push(Arc::clone(&self.held));
    }
}
