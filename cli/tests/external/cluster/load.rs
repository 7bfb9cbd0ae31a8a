//! Producers, workers and readers that never stop, and write down what they are told.

use std::sync::Arc;
use std::time::Duration;

use headrace_client::{Claim, Claimed, Client, Error, JobSpec, Options, RefusalKind, Renew};
use tokio::time::sleep;

use super::history::{Fact, History};

const TTL: Duration = Duration::from_millis(1500);

/// An error after which the history says nothing about the request.
fn excuse(error: &Error) {
    assert!(error.is_transient(), "{error}");
}

pub(super) async fn produce(client: Client, history: Arc<History>) {
    loop {
        let id = client.new_job_id();
        let job = JobSpec::default().id(&id).payload(&*id).attempts(1000);
        match client.enqueue(job).await {
            Ok(_) => history.add(Fact::Enqueued { id }),
            Err(error) => excuse(&error),
        }
        sleep(Duration::from_millis(15)).await;
    }
}

pub(super) async fn work(client: Client, history: Arc<History>) {
    let claim = Claim::default().ttl(TTL).max(8).wait(Duration::from_millis(500));
    loop {
        let sent = history.now();
        for job in client.claim(&claim).await.inspect_err(excuse).unwrap_or_default() {
            history.add(Fact::Claimed { id: job.lease.id.clone(), token: job.lease.token, sent });
            tokio::spawn(finish(client.clone(), job, history.clone()));
        }
    }
}

/// Now and then it overstays its lease, so that two workers hold results for one job.
async fn finish(client: Client, Claimed { lease, .. }: Claimed, history: Arc<History>) {
    let (id, token) = (lease.id.clone(), lease.token);
    if token % 7 == 0 {
        sleep(if token % 3 == 0 { 2 * TTL } else { TTL / 3 }).await;
        let sent = history.now();
        if client.renew(Renew::default().lease(lease.clone())).await.is_ok() {
            history.add(Fact::Renewed { id: id.clone(), token, sent });
        }
    }
    match client.complete(lease, token.to_string()).await {
        Ok(_) => history.add(Fact::Accepted { id, token }),
        Err(error) if error.is_lease_lost() => history.add(Fact::Rejected { token }),
        Err(error) => excuse(&error),
    }
}

/// Each read starts at the one address in `options`, whatever that node has become.
pub(super) async fn read(options: Options, history: Arc<History>) {
    loop {
        sleep(Duration::from_millis(25)).await;
        let Some(id) = history.latest_job() else { continue };
        let sent = history.now();
        match async { options.clone().connect().await?.show(&id).await }.await {
            Ok(job) => history.add(Fact::Seen { id, state: Some(job.state), sent }),
            Err(error) if error.refusal_kind() == Some(RefusalKind::NotFound) => {
                history.add(Fact::Seen { id, state: None, sent });
            }
            Err(error) => excuse(&error),
        }
    }
}
