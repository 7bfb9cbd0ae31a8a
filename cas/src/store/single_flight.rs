//! Work that many callers want is done once, and outlives a caller that gives up.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::sync::watch;

use crate::{Error, Result};

type Work<'a, T> = &'a (dyn Fn() -> BoxFuture<'static, Result<T>> + Sync);
type Outcome<T> = Option<Result<T, Arc<Error>>>;

#[derive(Clone, Debug)]
pub(super) struct SingleFlight<K, T>(Arc<Mutex<HashMap<K, watch::Receiver<Outcome<T>>>>>);

impl<K, T> Default for SingleFlight<K, T> {
    fn default() -> Self {
        Self(Arc::default())
    }
}

impl<K: Copy + Eq + Hash + Send + 'static, T: Copy + Send + Sync + 'static> SingleFlight<K, T> {
    /// Joins the work on `key`, or starts it. Work that began before this call may give a stale
    /// outcome, so if that is not `good` the work is done again.
    pub(super) async fn run(
        &self,
        key: K,
        good: impl Fn(T) -> bool,
        work: Work<'_, T>,
    ) -> Result<T> {
        match self.join(key, work).await? {
            (outcome, false) if !good(outcome) => Ok(self.join(key, work).await?.0),
            (outcome, _) => Ok(outcome),
        }
    }

    /// The outcome, and whether this call started the work.
    async fn join(&self, key: K, work: Work<'_, T>) -> Result<(T, bool)> {
        let (sender, fresh) = watch::channel(None);
        let mut flight = self.0.lock().entry(key).or_insert_with(|| fresh.clone()).clone();
        let started = flight.same_channel(&fresh);
        if started {
            let (in_flight, work) = (self.0.clone(), work());
            tokio::spawn(async move {
                let outcome = work.await.map_err(Arc::new);
                in_flight.lock().remove(&key);
                sender.send_replace(Some(outcome));
            });
        }
        let outcome = flight.wait_for(Option::is_some).await.ok().and_then(|it| it.clone());
        let outcome = outcome.ok_or_else(stopping)?;
        outcome.map(|outcome| (outcome, started)).map_err(|error| copy_of(&error))
    }
}

/// For a task that ended without an outcome.
pub(super) fn stopping() -> Error {
    Error::Unavailable("the gateway is stopping".into())
}

/// For each of those who waited for the same work.
pub(super) fn copy_of(error: &Error) -> Error {
    match error {
        Error::Full(cause) => Error::Full(cause.clone()),
        Error::Invalid(cause) => Error::Invalid(cause.clone()),
        other => Error::Unavailable(other.to_string()),
    }
}
