use std::time::Duration;

use headrace_cas::proto::reapi::{ExecuteRequest, ExecutionPolicy};
use headrace_client::State;
use tonic::Code;

use crate::actions::{assert_failed, command, printing};
use crate::farm::{Farm, eventually};

#[tokio::test]
async fn identical_actions_run_once_also_across_gateways() {
    let farm = Farm::start().await;
    let other = farm.another_gateway().await;
    let first = farm.execute(&farm.action("cc").await).await;
    let job = farm.claim().await;
    let second = other.execute(&other.action("cc").await).await;
    assert_eq!(farm.live_jobs().await, 1);
    farm.complete(job, printing("once")).await;
    let reattached = farm.wait(second.name()).await.unwrap();
    for updates in [first, second, reattached] {
        assert_eq!(updates.finish().await, printing("once"));
    }
}

#[tokio::test]
async fn do_not_cache_and_other_instances_never_merge() {
    let farm = Farm::start().await;
    let uncached = farm.action_with(&command("cc"), |action| action.do_not_cache = true).await;
    let cached = farm.action("cc").await;
    let elsewhere = ExecuteRequest { instance_name: "other".into(), ..cached.clone() };
    for request in [&uncached, &uncached, &cached, &elsewhere] {
        farm.execute(request).await;
    }
    assert_eq!(farm.live_jobs().await, 4);
}

#[tokio::test]
async fn an_urgent_request_raises_the_priority_of_its_twin() {
    let farm = Farm::start().await;
    let mut request = farm.action("cc").await;
    let first = farm.execute(&request).await;
    for priority in [-3, 5] {
        request.execution_policy = Some(ExecutionPolicy { priority });
        farm.execute(&request).await;
        assert_eq!(farm.engine.show(first.job_id()).await.unwrap().spec.priority, -3);
    }
}

#[tokio::test]
async fn a_waiter_that_disconnects_leaves_the_action_to_the_other() {
    let farm = Farm::with(|config| config.unwatched_grace = Duration::from_secs(2)).await;
    let request = farm.action("cc").await;
    let (first, second) = (farm.execute(&request).await, farm.execute(&request).await);
    let shared = first.job_id();
    drop(first);
    // Once an action that was abandoned later is retired, the grace has passed for both.
    let later = farm.execute(&farm.action("later").await).await.job_id();
    eventually(async || farm.engine.show(&later).await.unwrap().state.is_final().then_some(()))
        .await;
    let job = farm.claim().await;
    assert_eq!(job.lease.id, shared);
    farm.complete(job, printing("ran")).await;
    assert_eq!(second.finish().await, printing("ran"));
}

#[tokio::test]
async fn a_waiter_that_cancels_leaves_the_run_to_the_other() {
    for leaver in [0, 1] {
        let farm = Farm::start().await;
        let request = farm.action("cc").await;
        let mut streams = vec![farm.execute(&request).await, farm.execute(&request).await];
        let job = farm.claim().await;
        let leaver = streams.remove(leaver);
        farm.cancel(leaver.name()).await.unwrap();
        assert_failed(&leaver.finish().await, Code::Cancelled, "");
        farm.complete(job, printing("ran")).await;
        assert_eq!(streams.remove(0).finish().await, printing("ran"));
    }
}

#[tokio::test]
async fn a_waiter_on_another_gateway_goes_on_when_its_twin_is_cancelled() {
    let farm = Farm::start().await;
    let other = farm.another_gateway().await;
    let first = farm.execute(&farm.action("cc").await).await;
    let second = other.execute(&other.action("cc").await).await;
    farm.cancel(first.name()).await.unwrap();
    assert_eq!(farm.engine.show(first.job_id()).await.unwrap().state, State::Cancelled);
    farm.complete(farm.claim().await, printing("ran")).await;
    let name = second.name();
    assert_eq!(second.finish().await, printing("ran"));
    assert_eq!(farm.wait(name).await.unwrap().finish().await, printing("ran"));
}
