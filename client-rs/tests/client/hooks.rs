//! Hooks around enqueue and perform.

use std::sync::{Arc, Mutex};

use headrace_client::{
    Bytes, Claimed, Client, Enqueued, Error, Failure, Hook, Job, JobSpec, State, Veto, Worker,
};

use crate::rig::{HOUR, Rig, job, soon, worker};

type Log = Arc<Mutex<Vec<String>>>;

/// Notes each call, and vetoes the job whose id is `veto-` and its name.
struct RecordingHook(&'static str, Log);

impl RecordingHook {
    fn note(&self, event: String) {
        self.1.lock().unwrap().push(format!("{} {event}", self.0));
    }

    fn judge(&self, id: &str) -> Result<(), Veto> {
        self.note(format!("before {id}"));
        if id.strip_prefix("veto-") == Some(self.0) { Err(Veto::new("unwanted")) } else { Ok(()) }
    }
}

impl Hook for RecordingHook {
    fn before_enqueue(&self, job: &mut JobSpec) -> Result<(), Veto> {
        job.group.push_str(self.0);
        self.judge(&job.id)
    }

    fn after_enqueue(&self, job: &JobSpec, outcome: Result<&Enqueued, &Error>) {
        self.note(format!("after {} {}", job.id, outcome.is_ok()));
    }

    fn before_perform(&self, job: &Claimed) -> Result<(), Veto> {
        self.judge(&job.lease.id)
    }

    fn after_perform(&self, job: &Claimed, outcome: Result<&Bytes, &Failure>) {
        self.note(format!("after {} {}", job.lease.id, outcome.is_ok()));
    }
}

async fn witnessed(rig: &Rig) -> (Client, impl Fn() -> String) {
    let log = Log::default();
    let options =
        rig.options().hook(RecordingHook("1", log.clone())).hook(RecordingHook("2", log.clone()));
    let take_log = move || std::mem::take(&mut *log.lock().unwrap()).join(", ");
    (options.connect().await.unwrap(), take_log)
}

#[tokio::test]
async fn enqueue_hooks_nest_change_jobs_and_veto_whole_batches() {
    let rig = Rig::start().await;
    let (client, take_log) = witnessed(&rig).await;
    client.enqueue(job("a")).await.unwrap();
    assert_eq!(take_log(), "1 before a, 2 before a, 2 after a true, 1 after a true");
    assert_eq!(client.show("a").await.unwrap().spec.group, "12");

    client.enqueue(job("a").payload("other")).await.unwrap_err();
    assert!(take_log().ends_with("2 after a false, 1 after a false"));

    let error = client.enqueue_batch(vec![job("b"), job("veto-1")]).await.unwrap_err();
    assert_eq!(error, Error::Vetoed(Veto::new("unwanted")));
    assert_eq!(take_log(), "1 before b, 2 before b, 1 before veto-1");
    assert_eq!(client.stats().await.unwrap()[0].pending, 1);
}

#[tokio::test]
async fn perform_hooks_nest_and_a_veto_fails_the_job_unperformed() {
    let rig = Rig::start().await;
    let (client, take_log) = witnessed(&rig).await;
    rig.enqueue("a").await;
    rig.enqueue("veto-2").await;
    let stop = async { drop(rig.until_job("veto-2", |job| job.state.is_final()).await) };
    let run = Worker::new(client, worker()).ttl(HOUR).run(async |_: Job| Ok("out".into()), stop);
    soon(run).await.unwrap();
    assert_eq!(
        take_log(),
        "1 before a, 2 before a, 2 after a true, 1 after a true, 1 before veto-2, 2 before veto-2"
    );
    let vetoed = rig.observer.show("veto-2").await.unwrap();
    assert!(vetoed.state == State::Failed && vetoed.reason.contains("unwanted"), "{vetoed:?}");
}
