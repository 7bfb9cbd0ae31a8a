//! The streams open on this gateway, by job. CancelOperation needs to know who else is waiting.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use super::{OperationName, Requester};

const MAX_CANCELLED: usize = 4096;

#[derive(Default)]
pub(crate) struct Waiters {
    table: Arc<Table>,
    /// The latest operations that CancelOperation was called on. The engine does not record who
    /// cancelled a job.
    cancelled: Mutex<VecDeque<OperationName>>,
}

type Table = Mutex<HashMap<String, Vec<Arc<Entry>>>>;

struct Entry {
    operation: OperationName,
    group: Option<String>,
    cancelled: CancellationToken,
}

/// One stream's place in the table, until it is dropped.
pub(super) struct Waiter {
    table: Arc<Table>,
    job_id: String,
    entry: Arc<Entry>,
}

impl Waiters {
    pub(super) fn enter(&self, job_id: &str, operation: OperationName, by: &Requester) -> Waiter {
        let entry = Arc::new(Entry {
            operation,
            group: by.group.clone(),
            cancelled: CancellationToken::new(),
        });
        self.table.lock().entry(job_id.into()).or_default().push(entry.clone());
        Waiter { table: self.table.clone(), job_id: job_id.into(), entry }
    }

    /// Whether a stream of another operation waits for the job.
    pub(super) fn is_shared(&self, job_id: &str, operation: &OperationName) -> bool {
        let other = |entry: &Arc<Entry>| entry.operation != *operation;
        self.table.lock().get(job_id).is_some_and(|entries| entries.iter().any(other))
    }

    pub(super) fn note_cancelled(&self, operation: &OperationName) {
        let mut cancelled = self.cancelled.lock();
        cancelled.truncate(MAX_CANCELLED - 1);
        cancelled.push_front(operation.clone());
    }

    pub(super) fn was_cancelled(&self, operation: &OperationName) -> bool {
        self.cancelled.lock().contains(operation)
    }

    /// Ends the streams of an operation: for a caller that is tied to a group, those of that group.
    pub(super) fn cancel(&self, operation: &OperationName, group: Option<&str>) {
        let table = self.table.lock();
        for entry in operation.first_job().ok().and_then(|id| table.get(id)).into_iter().flatten() {
            if entry.operation == *operation && (group.is_none() || group == entry.group.as_deref())
            {
                entry.cancelled.cancel();
            }
        }
    }
}

impl Waiter {
    pub(super) async fn cancelled(&self) {
        self.entry.cancelled.cancelled().await;
    }
}

impl Drop for Waiter {
    fn drop(&mut self) {
        let mut table = self.table.lock();
        if let Some(entries) = table.get_mut(&self.job_id) {
            entries.retain(|entry| !Arc::ptr_eq(entry, &self.entry));
            if entries.is_empty() {
                table.remove(&self.job_id);
            }
        }
    }
}
