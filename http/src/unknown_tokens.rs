//! Asking the engine about a token whose secret this server does not have.
//!
//! An executor's machine should hold no secret but its own, and yet serve metrics to a scraper.

use headrace_access::Denied;
use headrace_client::{Error, Options, Refusal, RefusalKind};
use tokio::sync::Semaphore;

use crate::PROBE_TIMEOUT;
use crate::error::{ApiError, ApiResult};

/// Anyone can cause a question, and each takes a connection to the engine.
const MAX_QUESTIONS: usize = 2;

pub(crate) struct UnknownTokens {
    connection: Options,
    turns: Semaphore,
}

impl UnknownTokens {
    pub(crate) fn new(connection: Options) -> Self {
        Self { connection, turns: Semaphore::new(MAX_QUESTIONS) }
    }

    /// Succeeds if the engine lets the holder of `token` read, and not just anyone.
    pub(crate) async fn require_reader(&self, token: &str) -> ApiResult<()> {
        let ask = async {
            let _turn = self.turns.acquire().await;
            self.read_as(token).await?;
            match self.read_as("").await {
                Ok(()) => Err(Refusal::from(Denied::UnknownToken).into()),
                Err(error) if error.refusal_kind() == Some(RefusalKind::Unauthenticated) => Ok(()),
                Err(error) => Err(error),
            }
        };
        let is_verdict = |error: &Error| {
            matches!(
                error.refusal_kind(),
                Some(RefusalKind::Unauthenticated | RefusalKind::Forbidden)
            )
        };
        match tokio::time::timeout(PROBE_TIMEOUT, ask).await {
            Ok(Ok(())) => Ok(()),
            Ok(Err(error)) if is_verdict(&error) => Err(error.into()),
            // The error may name the engine's address, and the caller is not known yet.
            _ => Err(ApiError::refused(
                RefusalKind::Unavailable,
                "only the engine can check this token, and it does not answer",
            )),
        }
    }

    async fn read_as(&self, token: &str) -> Result<(), Error> {
        self.connection.clone().token(token).connect().await?.cluster().await.map(drop)
    }
}
