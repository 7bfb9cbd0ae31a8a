//! Jobs that another producer made with an action's unique key, or with an operation's job id.

use std::time::Duration;

use headrace_cas::job::ActionJob;
use headrace_cas::job::platform::matching;
use headrace_cas::proto::longrunning::GetOperationRequest;
use headrace_cas::proto::reapi::ExecuteRequest;
use headrace_client::{Claim, JobSpec, State, WorkerSpec};
use tonic::Code;

use crate::actions::{assert_failed, printing, response_of};
use crate::farm::{Farm, assert_refused, digest};

/// The job that the gateway makes for a request, which is left cancelled.
async fn job_for(farm: &Farm, request: &ExecuteRequest) -> JobSpec {
    let updates = farm.execute(request).await;
    farm.engine.cancel(updates.job_id()).await.unwrap();
    farm.engine.show(updates.job_id()).await.unwrap().spec
}

fn with_action(job: &JobSpec, edit: impl FnOnce(&mut ActionJob)) -> JobSpec {
    let mut action = ActionJob::decode(&job.payload).unwrap();
    edit(&mut action);
    job.clone().payload(action.encode())
}

async fn complete(farm: &Farm, id: &str, stdout: &str) {
    let worker = WorkerSpec::default().kind(headrace_cas::job::KIND);
    let claimed = farm.engine.claim(&Claim::default().worker(worker).id(id)).await.unwrap().pop();
    farm.complete(claimed.expect("the job is pending"), printing(stdout)).await;
}

#[tokio::test]
async fn requests_pass_by_a_job_that_differs_and_still_share_one_of_their_own() {
    let farm = Farm::start().await;
    let request = ExecuteRequest { skip_cache_lookup: true, ..farm.action("y").await };
    let (x, y) = (job_for(&farm, &farm.action("x").await).await, job_for(&farm, &request).await);
    for (difference, job) in [
        ("timeout", with_action(&y, |action| action.timeout = Duration::from_millis(1))),
        ("command", with_action(&y, |action| action.command = digest("other"))),
        ("inputs", with_action(&y, |action| action.input_root = digest("other"))),
        ("instance", with_action(&y, |action| action.instance = "other".into())),
        ("action", x.unique(&y.unique)),
        ("plain", JobSpec::default().unique(&y.unique)),
        ("kind", y.clone().kind("other")),
        ("property", y.clone().property("dockerNetwork", "standard")),
        ("tenant", y.clone().attr(matching::TENANT, "wasps")),
        ("needs", y.clone().attr(matching::NEEDS, "os=none")),
        ("delay", y.clone().delay(Duration::from_hours(1))),
        ("deadline", y.clone().deadline(Duration::from_hours(1))),
        ("lock", y.clone().lock("deploy")),
        ("set", y.clone().set("nightly")),
    ] {
        farm.engine.enqueue(job.id(difference)).await.unwrap();
        let (first, second) = (farm.execute(&request).await, farm.execute(&request).await);
        assert!(!first.job_id().contains('+'), "it joined the job with another {difference}");
        assert!(second.job_id().starts_with(&format!("{}+", first.job_id())), "{difference}");
        complete(&farm, &first.job_id(), "y").await;
        for updates in [first, second] {
            assert_eq!(updates.finish().await, printing("y"));
        }
        assert_eq!(farm.engine.cancel(difference).await.unwrap().state, State::Cancelled);
    }
}

#[tokio::test]
async fn a_request_runs_alone_when_both_of_its_keys_are_taken() {
    let farm = Farm::start().await;
    let request = farm.action("y").await;
    for _ in 0..2 {
        let key = job_for(&farm, &request).await.unique;
        farm.engine.enqueue(JobSpec::default().unique(key)).await.unwrap();
    }
    let updates = farm.execute(&request).await;
    complete(&farm, &updates.job_id(), "y").await;
    assert_eq!(updates.finish().await, printing("y"));
}

#[tokio::test]
async fn a_request_whose_twin_is_cancelled_passes_by_a_job_that_has_its_id() {
    let farm = Farm::start().await;
    let x = job_for(&farm, &farm.action("x").await).await;
    let request = farm.action("y").await;
    let (first, second) = (farm.execute(&request).await, farm.execute(&request).await);
    let own = second.job_id().split_once('+').unwrap().1.to_owned();
    farm.engine.enqueue(x.id(&own)).await.unwrap();
    complete(&farm, &own, "x").await;

    farm.engine.cancel(first.job_id()).await.unwrap();
    let looked = farm.operations().get_operation(GetOperationRequest { name: second.name() }).await;
    assert_failed(&response_of(looked.unwrap().get_ref()), Code::FailedPrecondition, "cancelled");
    let reattached = farm.wait(second.name()).await.unwrap();
    farm.complete(farm.claim().await, printing("y")).await;
    assert_eq!(reattached.finish().await, printing("y"));
    assert_eq!(second.finish().await, printing("y"));
}

#[tokio::test]
async fn a_name_does_not_lead_to_another_action_that_has_taken_its_jobs_id() {
    let mut farm = Farm::start().await;
    let x = job_for(&farm, &farm.action("x").await).await;
    let (id, name) = {
        let updates = farm.execute(&farm.action("y").await).await;
        farm.engine.cancel(updates.job_id()).await.unwrap();
        (updates.job_id(), updates.name())
    };
    farm.restart_engine(false).await;
    farm.engine.enqueue(x.id(&id)).await.unwrap();
    complete(&farm, &id, "x").await;

    assert_refused(farm.wait(name.clone()).await, Code::NotFound, "unknown");
    let looked = farm.operations().get_operation(GetOperationRequest { name }).await;
    assert_refused(looked, Code::NotFound, "unknown");
}
