//! The credentials of a pod's, a container's or an instance's role, renewed before they expire.

mod config;
mod issuer;
#[cfg(test)]
mod tests;

use std::fmt;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use object_store::CredentialProvider;
use object_store::aws::AwsCredential;
use parking_lot::Mutex;

pub(super) use self::config::{RoleConfig, with_variables};
use self::issuer::Issuer;
use super::S3Config;
use super::config::refuse;
use super::transport::Transport;
use crate::Error;

/// The least time between two questions to the service.
const MIN_INTERVAL: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub(super) struct Role(Arc<Shared>);

struct Shared {
    issuer: Issuer,
    state: Mutex<State>,
    renewing: tokio::sync::Mutex<()>,
}

struct State {
    /// With the time at which they expire.
    latest: Option<(Arc<AwsCredential>, SystemTime)>,
    renew_at: SystemTime,
    /// Why the last renewal failed, if it did.
    failure: Option<String>,
}

impl fmt::Debug for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Role(..)")
    }
}

impl Role {
    /// Asks nobody yet.
    pub(super) fn new(s3: &S3Config, config: &RoleConfig) -> Result<Self, Error> {
        let url = config.url(&s3.region)?;
        let transport = Transport::new(url.scheme() == "https", s3.ca.as_deref())
            .or_else(|cause| refuse("s3.ca", format!("must name authorities to trust: {cause}")))?;
        let state = State { latest: None, renew_at: SystemTime::UNIX_EPOCH, failure: None };
        let issuer = Issuer { config: config.clone(), url, transport };
        Ok(Self(Arc::new(Shared { issuer, state: state.into(), renewing: Default::default() })))
    }

    /// A request waits for the service only if there are no valid credentials.
    async fn at(&self, now: SystemTime) -> Result<Arc<AwsCredential>, String> {
        let (valid, is_due) = {
            let state = self.0.state.lock();
            (state.valid_at(now), state.renew_at <= now)
        };
        if let Ok(credential) = valid {
            if is_due && self.0.renewing.try_lock().is_ok() {
                tokio::spawn(self.clone().renew(now));
            }
            return Ok(credential);
        }
        self.clone().renew(now).await;
        self.0.state.lock().valid_at(now)
    }

    async fn renew(self, now: SystemTime) {
        let _alone = self.0.renewing.lock().await;
        if self.0.state.lock().renew_at > now {
            return;
        }
        let began = std::time::Instant::now();
        let issued = self.0.issuer.issue().await;
        let (mut state, now) = (self.0.state.lock(), now + began.elapsed());
        state.renew_at = now + MIN_INTERVAL;
        match issued {
            Ok((credential, expires_at)) => {
                // Halfway, which leaves the other half for an outage of the service.
                let left = expires_at.duration_since(now).unwrap_or_default();
                state.renew_at = now + MIN_INTERVAL.max(left / 2);
                (state.latest, state.failure) = (Some((credential.into(), expires_at)), None);
            }
            Err(cause) => {
                if state.failure.is_none() && state.latest.is_some() {
                    tracing::warn!(cause, "keeping the role's earlier credentials while they last");
                }
                state.failure = Some(cause);
            }
        }
    }
}

impl State {
    fn valid_at(&self, now: SystemTime) -> Result<Arc<AwsCredential>, String> {
        match (&self.latest, &self.failure) {
            (Some((credential, expires_at)), _) if now < *expires_at => Ok(credential.clone()),
            (_, Some(failure)) => Err(failure.clone()),
            _ => Err("the role's newest credentials have expired; check this host's clock".into()),
        }
    }
}

#[tonic::async_trait]
impl CredentialProvider for Role {
    type Credential = AwsCredential;

    async fn get_credential(&self) -> object_store::Result<Arc<AwsCredential>> {
        let failed =
            |cause: String| object_store::Error::Generic { store: "S3", source: cause.into() };
        self.at(SystemTime::now()).await.map_err(failed)
    }
}
