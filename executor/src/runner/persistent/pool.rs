//! The idle persistent workers of an executor, bounded in number, memory and age.

use std::collections::VecDeque;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};

#[derive(Clone, Copy)]
pub(super) struct Limits {
    pub(super) count: usize,
    pub(super) memory_bytes: u64,
    pub(super) idle_time: Duration,
}

/// Ending a member means dropping it. That may block, so it never happens under the lock.
pub(super) struct Pool<T> {
    shared: Arc<Shared<T>>,
    expiry: Mutex<Option<JoinHandle<()>>>,
}

struct Shared<T> {
    limits: Limits,
    state: Mutex<State<T>>,
    changed: Condvar,
}

struct State<T> {
    /// The one that has been idle longest comes first.
    idle: VecDeque<Idle<T>>,
    closed: bool,
}

struct Idle<T> {
    member: T,
    memory_bytes: u64,
    since: Instant,
}

impl<T: Send + 'static> Pool<T> {
    pub(super) fn new(limits: Limits) -> Self {
        let state = Mutex::new(State { idle: VecDeque::new(), closed: false });
        let shared = Arc::new(Shared { limits, state, changed: Condvar::new() });
        Self { shared, expiry: Mutex::new(None) }
    }

    /// Starts the thread that ends old members, unless it runs already.
    fn start_expiry(&self) -> bool {
        let mut expiry = self.expiry.lock();
        if expiry.is_none() {
            let shared = self.shared.clone();
            let thread = std::thread::Builder::new().name("headrace-pool".into());
            *expiry = thread.spawn(move || shared.expire_until_closed()).ok();
        }
        expiry.is_some()
    }

    /// Takes the fitting member that was used last, so that those which are not needed expire.
    pub(super) fn take(&self, mut fits: impl FnMut(&T) -> bool) -> Option<T> {
        let idle = &mut self.shared.state.lock().idle;
        let index = idle.iter().rposition(|idle| fits(&idle.member))?;
        idle.remove(index).map(|idle| idle.member)
    }

    /// Adds a member, and ends those that were used longest ago until the limits hold. Blocks.
    pub(super) fn put(&self, member: T, memory_bytes: u64) {
        let (limits, can_expire) = (self.shared.limits, self.start_expiry());
        let mut ended = Vec::new();
        let mut state = self.shared.state.lock();
        // One that cannot fit even alone must not push the others out.
        if state.closed || !can_expire || memory_bytes > limits.memory_bytes {
            ended.push(member);
        } else {
            state.idle.push_back(Idle { member, memory_bytes, since: Instant::now() });
        }
        while state.idle.len() > limits.count
            || state.idle.iter().map(|idle| idle.memory_bytes).sum::<u64>() > limits.memory_bytes
        {
            ended.extend(state.idle.pop_front().map(|idle| idle.member));
        }
        drop(state);
        self.shared.changed.notify_one();
    }
}

impl<T> Pool<T> {
    /// Ends every member, now and whenever one is put back. Blocks.
    pub(super) fn close(&self) {
        let ended = {
            let mut state = self.shared.state.lock();
            state.closed = true;
            std::mem::take(&mut state.idle)
        };
        self.shared.changed.notify_one();
        drop(ended);
        if let Some(expiry) = self.expiry.lock().take() {
            let _ = expiry.join();
        }
    }
}

impl<T> Drop for Pool<T> {
    fn drop(&mut self) {
        self.close();
    }
}

impl<T> Shared<T> {
    fn expire_until_closed(&self) {
        let mut state = self.state.lock();
        while !state.closed {
            match state.idle.front().map(|oldest| oldest.since + self.limits.idle_time) {
                None => self.changed.wait(&mut state),
                Some(due) if due > Instant::now() => _ = self.changed.wait_until(&mut state, due),
                Some(_) => {
                    let expired = state.idle.pop_front();
                    MutexGuard::unlocked(&mut state, || drop(expired));
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc::{RecvTimeoutError, channel};

    use super::*;

    const LIMITS: Limits =
        Limits { count: 3, memory_bytes: 100, idle_time: Duration::from_secs(3600) };

    fn left_after(puts: &[(char, u64)]) -> String {
        let pool = Pool::new(LIMITS);
        puts.iter().for_each(|(name, memory_bytes)| pool.put(*name, *memory_bytes));
        std::iter::from_fn(|| pool.take(|_| true)).collect()
    }

    #[test]
    fn the_least_recently_used_make_room() {
        assert_eq!(left_after(&[('a', 1), ('b', 1), ('c', 1), ('d', 1)]), "dcb");
        assert_eq!(left_after(&[('a', 30), ('b', 30), ('c', 30), ('d', 70)]), "dc");
        assert_eq!(left_after(&[('a', 30), ('b', 101)]), "a");
    }

    #[test]
    fn a_closed_pool_keeps_nothing() {
        let (pool, member) = (Pool::new(LIMITS), Arc::new(()));
        pool.put(member.clone(), 0);
        assert!(pool.take(|_| false).is_none());
        assert_eq!(Arc::strong_count(&member), 2);
        pool.close();
        pool.put(member.clone(), 0);
        assert_eq!(Arc::strong_count(&member), 1);
    }

    #[test]
    fn a_member_expires_with_no_call_to_the_pool() {
        let idle_time = Duration::from_millis(50);
        let pool = Pool::new(Limits { idle_time, ..LIMITS });
        let ((member, ended), began) = (channel::<()>(), Instant::now());
        pool.put(member, 0);
        let ended = ended.recv_timeout(Duration::from_secs(60));
        assert_eq!(ended, Err(RecvTimeoutError::Disconnected));
        assert!(began.elapsed() >= idle_time);
    }
}
