//! Waiting for a full store. To run the command again would only meet the same store again.

use std::time::Duration;

use headrace_cas::Error;
use headrace_cas::proto::{self, Code, rpc};
use tokio::time::{Instant, sleep};

use crate::fault::{Fault, Result};

/// Long enough for other uploads and short actions to end, and give their room back.
const MAX_WAIT: Duration = Duration::from_secs(30);
const FIRST_PAUSE: Duration = Duration::from_millis(100);

/// How long a write to a full store is repeated.
#[derive(Clone, Copy)]
pub(super) struct RoomWait(Duration);

impl RoomWait {
    pub(super) const NONE: Self = Self(Duration::ZERO);

    /// Ends well before the phase does, so that the client is told the real cause.
    pub(super) fn within(phase_timeout: Duration) -> Self {
        Self(MAX_WAIT.min(phase_timeout / 2))
    }

    /// If the store stays full, the action ends with [`no_room`].
    pub(super) async fn run<T, F: Future<Output = headrace_cas::Result<T>>>(
        self,
        write: impl FnMut() -> F,
    ) -> Result<T> {
        self.repeat(write).await.map_err(|error| match error {
            Error::Full(cause) => Fault::Action(no_room(&cause)),
            other => other.into(),
        })
    }

    pub(super) async fn repeat<T, F: Future<Output = headrace_cas::Result<T>>>(
        self,
        mut write: impl FnMut() -> F,
    ) -> headrace_cas::Result<T> {
        let (mut deadline, mut pause) = (None, FIRST_PAUSE);
        loop {
            let outcome = write().await;
            if !matches!(outcome, Err(Error::Full(_))) {
                return outcome;
            }
            let now = Instant::now();
            let left = deadline.get_or_insert(now + self.0).saturating_duration_since(now);
            if left.is_zero() {
                return outcome;
            }
            sleep(pause.min(left)).await;
            pause *= 2;
        }
    }
}

/// Logs the cause, and gives it a status that no client retries.
pub(super) fn no_room(cause: &str) -> rpc::Status {
    tracing::warn!(cause, "the store has no room for an action's outputs");
    let cause = format!("the store has no room for the action's outputs: {cause}");
    proto::status(Code::FailedPrecondition, cause)
}
