//! Whether a recurring request to the bucket is being answered.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::Result;

/// A request that is retried for this long counts as failing, though it may yet succeed.
const PATIENCE: Duration = Duration::from_secs(10);

#[derive(Debug, Default)]
pub(super) struct Health(Mutex<Attempts>);

/// Those since the last success.
#[derive(Debug, Default)]
struct Attempts {
    first_at: Option<Instant>,
    last_error: Option<String>,
}

impl Health {
    pub(super) async fn watch<T>(&self, attempt: impl Future<Output = Result<T>>) -> Result<T> {
        self.0.lock().first_at.get_or_insert_with(Instant::now);
        let outcome = attempt.await;
        match &outcome {
            Ok(_) => *self.0.lock() = Attempts::default(),
            Err(error) => self.0.lock().last_error = Some(error.to_string()),
        }
        outcome
    }

    /// The last error, or `slow` and for how long.
    pub(super) fn failure(&self, slow: &str) -> Option<String> {
        let attempts = self.0.lock();
        let waited = attempts.first_at?.elapsed();
        let late = || (waited >= PATIENCE).then(|| format!("{slow} for {} s", waited.as_secs()));
        attempts.last_error.clone().or_else(late)
    }
}
