//! A short-lived cache of the lists that cost the engine work for every entry: queues, workers and sets.

use std::sync::Arc;
use std::time::{Duration, Instant};

use headrace_client::{Client, QueueStats, Result, SetInfo, WorkerInfo};
use tokio::sync::Mutex;

use crate::AppState;

/// Up to this size a list is always fresh.
const FRESH_ENTRIES: usize = 1000;
/// A longer one is shared for this long an entry: five seconds at the limit of 100,000 queues.
const REUSE_PER_ENTRY: Duration = Duration::from_micros(50);
const MAX_SETS: usize = 100_000;

pub(crate) struct ListCache<T>(Mutex<Option<(Instant, Arc<[T]>)>>);

impl<T> Default for ListCache<T> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<T> ListCache<T> {
    /// However many ask, the engine gets one such request at a time for a long list.
    async fn get(&self, fetch: impl Future<Output = Result<Vec<T>>>) -> Result<Arc<[T]>> {
        let mut kept = self.0.lock().await;
        let entries: Arc<[T]> = match &*kept {
            Some((until, entries)) if Instant::now() < *until => return Ok(entries.clone()),
            Some(_) => {
                *kept = None;
                fetch.await?.into()
            }
            None => {
                drop(kept);
                let entries = fetch.await?.into();
                kept = self.0.lock().await;
                entries
            }
        };
        let until = Instant::now() + REUSE_PER_ENTRY * entries.len() as u32;
        *kept = (entries.len() > FRESH_ENTRIES).then(|| (until, entries.clone()));
        Ok(entries)
    }

    /// Makes the next reader see a change that was just made.
    pub(crate) async fn invalidate(&self) {
        *self.0.lock().await = None;
    }
}

impl AppState {
    /// By name.
    pub(crate) async fn queues(&self, engine: &Client) -> Result<Arc<[QueueStats]>> {
        self.queues.get(engine.stats()).await
    }

    pub(crate) async fn workers(&self, engine: &Client) -> Result<Arc<[WorkerInfo]>> {
        self.workers.get(engine.workers()).await
    }

    /// Newest first, each with the time of its oldest retained job.
    pub(crate) async fn sets(&self, engine: &Client) -> Result<Arc<[(SetInfo, u64)]>> {
        let fetch = async {
            let (mut sets, mut next) = (Vec::new(), Some(0));
            while let Some(cursor) = next.filter(|_| sets.len() < MAX_SETS) {
                let page = engine.list_sets(cursor).await?;
                sets.extend(page.sets);
                next = page.next;
            }
            sets.sort_by_key(|&(_, created_ms)| std::cmp::Reverse(created_ms));
            Ok(sets)
        };
        self.sets.get(fetch).await
    }
}
