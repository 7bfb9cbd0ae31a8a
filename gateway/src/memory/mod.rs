//! One budget for the memory that requests hold.
//!
//! A request that cannot have memory waits for it, and is never refused. Four rules keep that
//! from becoming a deadlock, or a way for one stalled client to stop the others:
//!
//! - A client holds at most a quarter of the budget. What it has in use beyond that holds up only
//!   its own calls.
//! - A client has a small allowance beside the budget, so one of its small calls can always go on.
//! - A larger call whose queue stands still may use the overdraft, which all clients share.
//! - Nothing waits while its data arrives, since unread data would fill the connection's window
//!   and stop the calls that it waits for. It goes to a [`Spool`] instead.

mod account;
mod connection;
mod layer;
mod spool;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use self::account::Account;
pub(crate) use self::connection::{Connection, MeteredStream};
pub(crate) use self::layer::{MIN_METERED_BYTES, MemoryService};
pub(crate) use self::spool::{Spool, SpoolFolder};

/// The least `max_memory`.
pub(crate) const MIN_BYTES: u64 = 256 << 20;
/// For the program, the store's caches, transfers to the bucket, and the threads that do disk work.
const FIXED_BYTES: u64 = 192 << 20;
const ALLOWANCE_BYTES: u64 = 256 << 10;
/// A queue that has not moved for this long may be waiting for clients that have stalled.
const STALL_TIME: Duration = Duration::from_secs(1);

/// A client's way to the gateway's memory budget. Clones count as the same client.
#[derive(Clone, Debug)]
pub struct Memory(Arc<Client>);

#[derive(Debug)]
struct Client {
    budget: Arc<Budget>,
    share: Account,
    allowance: Account,
    /// Lets one call at a time use the overdraft.
    overdraft_turn: Arc<Semaphore>,
}

#[derive(Debug)]
struct Budget {
    account: Account,
    overdraft: Account,
    /// What clients have in use beyond their shares, which `account` leaves out.
    excess_bytes: AtomicU64,
    waits: AtomicU64,
}

/// How much of the memory budget is in use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct MemoryUsage {
    /// The part of `max_memory` that requests may hold.
    pub max_bytes: u64,
    /// What they have reserved.
    pub used_bytes: u64,
    /// How many times one has had to wait.
    pub waits: u64,
}

impl Memory {
    /// The budget of a gateway that is to stay within `max_bytes`.
    pub(crate) fn within(max_bytes: u64) -> Self {
        // The rest is for what the allocator keeps, and for the state of open calls.
        Self::new(max_bytes.saturating_sub(FIXED_BYTES) / 8 * 5)
    }

    fn new(max_bytes: u64) -> Self {
        Self::of(Arc::new(Budget {
            account: Account::new(max_bytes),
            overdraft: Account::new(max_bytes / 8),
            excess_bytes: AtomicU64::new(0),
            waits: AtomicU64::new(0),
        }))
    }

    fn of(budget: Arc<Budget>) -> Self {
        let share = Account::new(budget.account.max_bytes / 4);
        Self(Arc::new(Client {
            budget,
            share,
            allowance: Account::new(ALLOWANCE_BYTES),
            overdraft_turn: Arc::new(Semaphore::new(1)),
        }))
    }

    /// The same budget for another client, such as a new connection.
    #[must_use]
    pub fn for_client(&self) -> Self {
        Self::of(self.0.budget.clone())
    }

    /// The state of the whole budget.
    pub fn usage(&self) -> MemoryUsage {
        let Budget { account, excess_bytes, waits, .. } = &*self.0.budget;
        let used_bytes = account.used_bytes() + excess_bytes.load(Relaxed);
        MemoryUsage { max_bytes: account.max_bytes, used_bytes, waits: waits.load(Relaxed) }
    }

    /// Waits until `bytes` may be used. Ask once for all that a request needs: to wait while
    /// holding another reservation holds up others. Up to 256 KiB never waits for other clients.
    pub async fn reserve(&self, bytes: u64) -> Reservation {
        let reservation = self.charge(0);
        if reservation.grow_within(bytes, |max_bytes| max_bytes) {
            return reservation;
        }
        self.0.budget.waits.fetch_add(1, Relaxed);
        let has_share = AtomicBool::new(false);
        tokio::select! {
            biased;
            reservation = self.take_from_budget(bytes, &has_share) => reservation,
            reservation = self.take_from_allowance(bytes), if bytes <= ALLOWANCE_BYTES => reservation,
            reservation = self.take_from_overdraft(bytes, &has_share), if bytes > ALLOWANCE_BYTES => {
                reservation
            }
        }
    }

    async fn take_from_budget(&self, bytes: u64, has_share: &AtomicBool) -> Reservation {
        let (Client { budget, share, .. }, reservation) = (&*self.0, self.charge(0));
        // What is larger than a share takes all of it, and overdraws the budget by the rest.
        let awaited_bytes = bytes.min(share.max_bytes);
        share.add_in_turn(awaited_bytes).await;
        reservation.share_bytes.store(awaited_bytes, Relaxed);
        has_share.store(true, Relaxed);
        budget.account.add_in_turn(awaited_bytes).await;
        reservation.budget_bytes.store(awaited_bytes, Relaxed);
        reservation.overdraw(bytes - awaited_bytes);
        reservation
    }

    async fn take_from_allowance(&self, bytes: u64) -> Reservation {
        self.0.allowance.add_in_turn(bytes).await;
        let mut reservation = self.charge(bytes);
        reservation.allowance_bytes = bytes;
        reservation
    }

    /// Begins once the queue in which the request stands has stopped moving.
    async fn take_from_overdraft(&self, bytes: u64, has_share: &AtomicBool) -> Reservation {
        let Client { budget, share, overdraft_turn, .. } = &*self.0;
        let progress = || match has_share.load(Relaxed) {
            true => (true, budget.account.served()),
            false => (false, share.served()),
        };
        let mut seen = None;
        while seen.replace(progress()) != Some(progress()) {
            tokio::time::sleep(STALL_TIME).await;
        }
        let mut reservation = self.charge(0);
        reservation.overdraft_turn = overdraft_turn.clone().acquire_owned().await.ok();
        let awaited_bytes = bytes.min(budget.overdraft.max_bytes);
        budget.overdraft.add_in_turn(awaited_bytes).await;
        reservation.overdraft_bytes = awaited_bytes;
        reservation.overdraw(bytes);
        reservation
    }

    /// Memory for work that has a slower way without it. Given only while there is plenty.
    pub(crate) fn try_reserve(&self, bytes: u64) -> Option<Reservation> {
        Some(self.charge(0)).filter(|reservation| reservation.try_grow(bytes))
    }

    /// Counts memory that is in use already, so that others wait for it.
    pub(crate) fn charge(&self, bytes: u64) -> Reservation {
        let reservation = Reservation {
            client: self.0.clone(),
            budget_bytes: AtomicU64::new(0),
            share_bytes: AtomicU64::new(0),
            excess_bytes: AtomicU64::new(0),
            allowance_bytes: 0,
            overdraft_bytes: 0,
            overdraft_turn: None,
        };
        reservation.grow(bytes);
        reservation
    }
}

/// A part of the memory budget, which dropping it gives back.
#[derive(Debug)]
#[must_use]
pub struct Reservation {
    client: Arc<Client>,
    budget_bytes: AtomicU64,
    share_bytes: AtomicU64,
    excess_bytes: AtomicU64,
    allowance_bytes: u64,
    overdraft_bytes: u64,
    overdraft_turn: Option<OwnedSemaphorePermit>,
}

impl Reservation {
    /// Ties the reservation to a buffer, which `Bytes::from_owner` then keeps until it is sent.
    pub fn holding<T: AsRef<[u8]> + Send>(self, data: T) -> impl AsRef<[u8]> + Send {
        Holding(data, self)
    }

    /// Makes it `bytes` if it is smaller, without waiting.
    pub(crate) fn grow_to(&self, bytes: u64) {
        self.grow(bytes.saturating_sub(self.share_bytes.load(Relaxed)));
    }

    /// Adds memory that is in use already, without waiting. Other clients wait only for the part
    /// that is within this client's share.
    pub fn grow(&self, bytes: u64) {
        if bytes > 0 {
            let Client { budget, share, .. } = &*self.client;
            let within_bytes = share.add(bytes);
            self.share_bytes.fetch_add(bytes, Relaxed);
            budget.account.add(within_bytes);
            self.budget_bytes.fetch_add(within_bytes, Relaxed);
            budget.excess_bytes.fetch_add(bytes - within_bytes, Relaxed);
            self.excess_bytes.fetch_add(bytes - within_bytes, Relaxed);
        }
    }

    /// Adds memory that the request has waited its turn for. Other clients wait for all of it.
    fn overdraw(&self, bytes: u64) {
        self.client.share.add(bytes);
        self.client.budget.account.add(bytes);
        self.note(bytes);
    }

    /// As [`Memory::try_reserve`]. The last quarter is left to those who cannot do without.
    pub(crate) fn try_grow(&self, bytes: u64) -> bool {
        self.grow_within(bytes, |max_bytes| max_bytes / 4 * 3)
    }

    fn grow_within(&self, bytes: u64, limit: fn(u64) -> u64) -> bool {
        let (share, budget) = (&self.client.share, &self.client.budget.account);
        if !share.try_add(bytes, limit(share.max_bytes)) {
            return false;
        }
        let is_added = budget.try_add(bytes, limit(budget.max_bytes));
        if is_added {
            self.note(bytes)
        } else {
            share.release(bytes)
        }
        is_added
    }

    fn note(&self, bytes: u64) {
        self.share_bytes.fetch_add(bytes, Relaxed);
        self.budget_bytes.fetch_add(bytes, Relaxed);
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.client.budget.account.release(*self.budget_bytes.get_mut());
        self.client.share.release(*self.share_bytes.get_mut());
        self.client.allowance.release(self.allowance_bytes);
        self.client.budget.overdraft.release(self.overdraft_bytes);
        if let excess_bytes @ 1.. = *self.excess_bytes.get_mut() {
            self.client.budget.excess_bytes.fetch_sub(excess_bytes, Relaxed);
        }
    }
}

/// A buffer, and what must last as long as it does.
struct Holding<T, G>(T, G);

impl<T: AsRef<[u8]>, G> AsRef<[u8]> for Holding<T, G> {
    fn as_ref(&self) -> &[u8] {
        self.0.as_ref()
    }
}
