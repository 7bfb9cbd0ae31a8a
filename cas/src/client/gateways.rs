//! A list of gateways to one store, of which the first that works is used.

use std::fs::File;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use headrace_access::Credentials;
use tokio::sync::Notify;

use super::remote::Remote;
use super::retry::within;
use super::{Backend, CHECK_TIMEOUT, Check, channel, look_up_absent_blob};
use crate::proto::reapi::ActionResult;
use crate::{Digest, Error, Result};

#[derive(Debug)]
pub(super) struct Gateways {
    /// Never empty.
    list: Vec<Gateway>,
    in_use: AtomicUsize,
}

#[derive(Debug)]
struct Gateway {
    url: String,
    calls: Remote,
    /// A connection of its own, so that a check never waits behind a transfer on a slow link.
    checks: Remote,
    /// It has failed a check and another has passed, so its calls should not wait any longer.
    replaced: Notify,
}

impl Gateway {
    async fn check(&self, depth: Check) -> Result<()> {
        let check = async {
            self.checks.check().await?;
            match depth {
                Check::Gateway => Ok(()),
                Check::Store => look_up_absent_blob(&self.checks).await,
            }
        };
        within(CHECK_TIMEOUT, check).await.flatten().map_err(|error| self.name_in(error))
    }

    fn name_in(&self, error: Error) -> Error {
        match error {
            Error::Denied(cause) => Error::Denied(format!("{}: {cause}", self.url)),
            Error::Unavailable(cause) => Error::Unavailable(format!("{}: {cause}", self.url)),
            other => other,
        }
    }
}

impl Gateways {
    pub(super) fn open(urls: &str, credentials: &Credentials, timeout: Duration) -> Result<Self> {
        let gateway = |url: &str| {
            let remote = || {
                let channel = channel::open(url, credentials.clone(), timeout)?;
                Ok::<_, Error>(Remote::new(channel, timeout))
            };
            let (calls, checks) = (remote()?, remote()?);
            Ok(Gateway { url: url.into(), calls, checks, replaced: Notify::new() })
        };
        let list = urls.split(',').map(str::trim).map(gateway).collect::<Result<_>>()?;
        Ok(Self { list, in_use: AtomicUsize::new(0) })
    }

    pub(super) fn fallback(&self) -> Option<&str> {
        let in_use = self.in_use.load(Relaxed);
        (in_use > 0).then(|| &*self.list[in_use].url)
    }

    /// Moves to the first gateway that passes. If none does, gives the error of the one in use.
    pub(super) async fn check(&self, depth: Check) -> Result<()> {
        let in_use = self.in_use.load(Relaxed);
        // One that answers but cannot reach its bucket must not take over.
        let check = |index: usize| {
            self.list[index].check(if index == in_use { depth } else { Check::Store })
        };
        let mut outcomes = join_all((0..=in_use).map(check)).await;
        if outcomes.iter().all(Result::is_err) {
            outcomes.extend(join_all((in_use + 1..self.list.len()).map(check)).await);
        }
        let Some(first) = outcomes.iter().position(Result::is_ok) else {
            return outcomes.swap_remove(in_use);
        };
        self.change(in_use, first, outcomes[in_use].as_ref().err());
        for (gateway, _) in self.list.iter().zip(&outcomes).filter(|(_, it)| it.is_err()) {
            gateway.replaced.notify_waiters();
        }
        Ok(())
    }

    fn change(&self, from: usize, to: usize, cause: Option<&Error>) {
        if from == to || self.in_use.compare_exchange(from, to, Relaxed, Relaxed).is_err() {
            return;
        }
        let to = &*self.list[to].url;
        match cause {
            Some(cause) => tracing::warn!(to, %cause, "failing over to another gateway"),
            None => tracing::info!(to, "returning to an earlier gateway"),
        }
    }

    /// Tries each gateway once, beginning with the one in use, whose error it gives if all fail.
    async fn call<'a, T, F: Future<Output = Result<T>>>(
        &'a self,
        call: impl Fn(&'a Remote) -> F,
    ) -> Result<T> {
        let attempt = |index: usize| {
            let gateway = &self.list[index];
            let (replaced, call) = (gateway.replaced.notified(), call(&gateway.calls));
            async move {
                let outcome = tokio::select! {
                    biased;
                    outcome = call => outcome,
                    () = replaced => Err(Error::Unavailable("it has failed a check".into())),
                };
                outcome.map_err(|error| gateway.name_in(error))
            }
        };
        let in_use = self.in_use.load(Relaxed);
        let failure = match attempt(in_use).await {
            Err(error) if is_outage(&error) => error,
            outcome => return outcome,
        };
        // A check may have found the one that works meanwhile.
        let (next, len) = (self.in_use.load(Relaxed), self.list.len());
        for index in (next..next + len).map(|index| index % len).filter(|index| *index != in_use) {
            let outcome = attempt(index).await;
            if !outcome.as_ref().is_err_and(is_outage) {
                self.change(in_use, index, Some(&failure));
                return outcome;
            }
        }
        Err(failure)
    }
}

fn is_outage(error: &Error) -> bool {
    matches!(error, Error::Unavailable(_) | Error::Denied(_))
}

#[async_trait::async_trait]
impl Backend for Gateways {
    async fn missing(&self, digests: &[Digest]) -> Result<Vec<Digest>> {
        self.call(|remote| remote.missing(digests)).await
    }

    async fn is_on_disk(&self, digest: Digest) -> Result<bool> {
        self.call(|remote| remote.is_on_disk(digest)).await
    }

    async fn read(&self, digests: &[Digest]) -> Result<Vec<Option<Bytes>>> {
        self.call(|remote| remote.read(digests)).await
    }

    async fn write(&self, blobs: &[(Digest, Bytes)]) -> Result<()> {
        self.call(|remote| remote.write(blobs)).await
    }

    async fn download(&self, digest: Digest, file: Arc<File>) -> Result<()> {
        self.call(|remote| remote.download(digest, file.clone())).await
    }

    async fn upload(&self, digest: Digest, file: Arc<File>) -> Result<()> {
        self.call(|remote| remote.upload(digest, file.clone())).await
    }

    async fn cache_result(
        &self,
        instance: &str,
        action: Digest,
        result: &ActionResult,
    ) -> Result<()> {
        self.call(|remote| remote.cache_result(instance, action, result)).await
    }
}
