//! What platform properties mean for scheduling. A worker that offers only what it is given here
//! stands for an executor of the first release.

use std::time::Duration;

use headrace_cas::job::platform::{READS_TABLE, matching};
use headrace_cas::job::{ActionJob, KIND};
use headrace_cas::proto::reapi::{ExecuteRequest, RequestMetadata};
use headrace_cas::proto::{Message, rpc};
use headrace_client::{Claim, Claimed, JobSpec, WorkerSpec};
use tonic::Code;

use crate::access::{self, by};
use crate::actions::{Updates, assert_failed, command, platform, printing};
use crate::farm::{Farm, TestGateway, assert_refused, sent_by};

fn pairs(line: &str) -> Vec<(&str, &str)> {
    line.split_whitespace().map(|pair| pair.split_once('=').unwrap()).collect()
}

/// An action that is like no other.
async fn asking(gateway: &TestGateway, line: &str) -> ExecuteRequest {
    let command = command(&fastrand::u64(..).to_string());
    gateway.action_with(&command, |action| action.platform = platform(&pairs(line))).await
}

async fn submit(farm: &Farm, line: &str) -> Updates {
    farm.execute(&asking(farm, line).await).await
}

fn offering(line: &str) -> WorkerSpec {
    let mut worker = WorkerSpec::default().name(format!("offers {line}")).kind(KIND);
    worker.properties = pairs(line).into_iter().collect();
    worker
}

fn puller() -> WorkerSpec {
    offering("container-image=* headrace.platform=images")
}

async fn claim(farm: &Farm, worker: WorkerSpec) -> Vec<Claimed> {
    farm.engine.claim(&Claim::default().worker(worker).max(10)).await.unwrap()
}

async fn takes(farm: &Farm, worker: WorkerSpec, line: &str) -> bool {
    let id = submit(farm, line).await.job_id();
    let taken = claim(farm, worker).await;
    farm.engine.cancel(id).await.unwrap();
    !taken.is_empty()
}

fn why_it_waits(updates: &Updates) -> String {
    let details = updates.metadata().partial_execution_metadata.unwrap().auxiliary_metadata;
    rpc::Status::decode(&*details[0].value).unwrap().message
}

#[tokio::test]
async fn hints_need_no_offer_and_still_match_an_executor_that_makes_one() {
    let farm = Farm::start().await;
    for line in [
        "persistentWorkerKey=ab12",
        "resources:cpu=2",
        "resources:memory=512",
        "EstimatedMemory=4GB",
        "EstimatedFreeDiskBytes=1e9",
        "cache-silo-key=v2",
        "Pool=default",
        "default-timeout=15m",
        "termination-grace-period=5s",
        "block-network=true",
        "recycle-runner=true",
        "container-image=none",
        "dockerRunAsRoot=false",
    ] {
        assert!(takes(&farm, offering(""), line).await, "{line}");
        assert!(takes(&farm, offering(line), line).await, "{line}");
        let other = format!("{}=other", pairs(line)[0].0);
        assert!(!takes(&farm, offering(&other), line).await, "{line}");
    }
    assert!(takes(&farm, offering("Pool=gpu"), "Pool=").await);
    for line in ["Pool=gpu", "dockerUser=root", "JDK_SYMLINK=.jdk", "container-image=docker://a"] {
        assert!(!takes(&farm, offering(""), line).await, "{line}");
        assert!(takes(&farm, offering(line), line).await, "{line}");
    }
}

#[tokio::test]
async fn an_executor_that_would_ignore_a_setting_is_not_given_the_action() {
    let farm = Farm::start().await;
    let lax = |line| offering(line).allow_unmatched(true);
    for line in ["env-overrides=A=1", "env-var:A=1", "network=off dockerNetwork=bridge"] {
        assert!(!takes(&farm, lax("env-overrides=*"), line).await, "{line}");
        assert!(takes(&farm, lax("").property(READS_TABLE.0, READS_TABLE.1), line).await, "{line}");
    }
    for line in ["dockerChrootPath=.", "block-network=false", "execution-policy=jail"] {
        assert!(!takes(&farm, lax(""), line).await, "{line}");
        assert!(takes(&farm, offering(line), line).await, "{line}");
    }
}

#[tokio::test]
async fn estimates_and_counted_resources_are_reserved() {
    let farm = Farm::start().await;
    let worker = || offering("cores=2 max-mem=4294967296").resource("gpu", 4);
    for (line, fitting) in
        [("EstimatedMemory=1.5GB", 2), ("resources:cpu=500m", 4), ("resources:gpu=3", 1)]
    {
        let mut ids = Vec::new();
        for _ in 0..5 {
            ids.push(submit(&farm, line).await.job_id());
        }
        assert_eq!(claim(&farm, worker()).await.len(), fitting, "{line}");
        for id in ids {
            farm.engine.cancel(id).await.unwrap();
        }
    }
    assert!(takes(&farm, worker(), "EstimatedCPU=64").await);
    assert!(!takes(&farm, worker(), "EstimatedMemory=64GB").await);
    assert_eq!(
        why_it_waits(&submit(&farm, "resources:memory=64GB").await),
        "no worker has 64 GiB of memory"
    );
    assert!(takes(&farm, worker().property("EstimatedMemory", "*"), "EstimatedMemory=64GB").await);
}

#[tokio::test]
async fn a_malformed_value_is_refused_by_name_unless_an_executor_offers_it() {
    let farm = Farm::with(|config| config.ignore_properties.push("EstimatedCPU".into())).await;
    farm.engine.heartbeat(puller()).await.unwrap();
    for (line, named) in [
        ("EstimatedMemory=lots", "EstimatedMemory=\"lots\""),
        ("container-image=ubuntu", "container-image=\"ubuntu\""),
        ("env-overrides=hunter2", "env-overrides is malformed"),
        ("default-timeout=25h", "default-timeout of 1day 1h is over"),
    ] {
        assert_refused(
            farm.try_execute(asking(&farm, line).await).await,
            Code::InvalidArgument,
            named,
        );
    }
    assert!(takes(&farm, offering(""), "EstimatedCPU=lots").await);
    let labelled = || offering("container-image=ubuntu");
    farm.engine.heartbeat(labelled()).await.unwrap();
    assert!(!takes(&farm, puller(), "container-image=ubuntu").await);
    assert!(takes(&farm, labelled(), "container-image=ubuntu").await);
}

#[tokio::test]
async fn an_image_that_an_executor_offers_as_a_label_is_not_pulled_by_another() {
    let farm = Farm::start().await;
    let (label, later) = ("container-image=docker://corp/tools:1", "container-image=docker://b");
    farm.engine.heartbeat(offering(label)).await.unwrap();
    assert!(!takes(&farm, puller(), label).await);
    assert!(takes(&farm, offering(label), label).await);

    assert!(takes(&farm, puller(), later).await);
    farm.engine.heartbeat(offering(later)).await.unwrap();
    crate::farm::eventually(async || (!takes(&farm, puller(), later).await).then_some(())).await;
}

#[tokio::test]
async fn an_image_that_is_no_reference_never_goes_to_an_executor_that_pulls() {
    let line = "container-image=ubuntu";
    for lax in [offering("").allow_unmatched(true), offering("container-image=*")] {
        let farm = Farm::start().await;
        farm.engine.heartbeat(lax.clone()).await.unwrap();
        assert!(!takes(&farm, puller(), line).await, "{}", lax.name);
        assert!(takes(&farm, lax, line).await);
    }
}

#[tokio::test]
async fn the_default_timeout_yields_to_the_actions_own() {
    let farm = Farm::start().await;
    for (own, expected) in [(0, 900), (7, 7)] {
        let command = command("cc");
        let request = farm.action_with(&command, |action| {
            action.platform = platform(&pairs("default-timeout=15m"));
            action.timeout = Some(headrace_cas::proto::duration(Duration::from_secs(own)));
        });
        let _updates = farm.execute(&request.await).await;
        let job = ActionJob::decode(&farm.claim().await.payload).unwrap();
        assert_eq!(job.timeout.as_secs(), expected);
    }
}

#[tokio::test]
async fn an_exclusive_pool_takes_only_its_own_and_the_rest_say_why_they_wait() {
    let farm = Farm::with(|config| config.update_interval = Duration::from_millis(20)).await;
    let exclusive = || offering("Pool=gpu headrace.exclusive=Pool");
    for (line, taken) in [("Pool=gpu", true), ("", false), ("Pool=", false), ("Pool=cpu", false)] {
        assert_eq!(takes(&farm, exclusive(), line).await, taken, "{line}");
    }
    assert!(why_it_waits(&submit(&farm, "").await).ends_with("that have the property Pool"));
    let mut updates = submit(&farm, "Pool=arm cache-silo-key=1").await;
    assert_eq!(why_it_waits(&updates), "no worker offers Pool=arm");
    farm.engine.heartbeat(offering("Pool=arm")).await.unwrap();
    let caught_up = async {
        while why_it_waits(&updates) != "waits for a worker to claim it" {
            updates.next().await.unwrap();
        }
    };
    crate::farm::patiently(caught_up).await;
}

#[tokio::test]
async fn a_worker_key_prefers_the_last_executor_and_never_waits_for_it() {
    let farm = Farm::start().await;
    let line = "persistentWorkerKey=javac";
    let first = submit(&farm, line).await;
    farm.complete(claim(&farm, offering("warm=1")).await.remove(0), printing("")).await;
    let (second, other) =
        (submit(&farm, line).await, submit(&farm, "persistentWorkerKey=tsc").await);
    let affinity = async |of: &Updates| farm.engine.show(of.job_id()).await.unwrap().spec.affinity;
    assert_eq!(affinity(&first).await, affinity(&second).await);
    assert_ne!(affinity(&first).await, affinity(&other).await);
    assert_eq!(claim(&farm, offering("cold=1")).await.len(), 2);
}

#[tokio::test]
async fn listed_tests_get_the_network_unless_they_refuse_it() {
    let farm = Farm::with(|config| config.network_tests.push("//net/...".into())).await;
    for (mnemonic, target, line, expected) in [
        ("TestRunner", "//net:t", "", "network=on"),
        ("TestRunner", "//net:t", "network=off", "network=off"),
        ("TestRunner", "//lib:t", "", ""),
        ("CppCompile", "//net:t", "", ""),
    ] {
        let (action_mnemonic, target_id) = (mnemonic.into(), target.into());
        let metadata = RequestMetadata { action_mnemonic, target_id, ..Default::default() };
        let updates =
            farm.try_execute(sent_by(&metadata, asking(&farm, line).await)).await.unwrap();
        let job = farm.engine.show(updates.job_id()).await.unwrap();
        assert_eq!(job.spec.properties.to_string(), expected);
    }
}

#[tokio::test]
async fn tenants_share_no_run_that_needs_an_image_a_secret_or_a_warm_process() {
    let (farm, gateway) = access::start().await;
    for line in ["env-var:A=1", "container-image=docker://a", "persistentWorkerKey=k"] {
        let request = asking(&gateway, line).await;
        let execute = async |role| gateway.try_execute(by(role, request.clone())).await.unwrap();
        let [first, again, other] =
            [execute("admin").await, execute("admin").await, execute("producer").await];
        assert!(again.job_id().contains('+') && !other.job_id().contains('+'), "{line}");

        // Nor does a made-up name for another tenant's operation give a copy of its job.
        farm.engine.cancel(first.job_id()).await.unwrap();
        let name = format!("{}+copy", first.name());
        let wait = by("producer", headrace_cas::proto::reapi::WaitExecutionRequest { name });
        let mut updates = gateway.execution().wait_execution(wait).await.unwrap().into_inner();
        assert!(updates.message().await.unwrap().unwrap().done);
    }
}

#[tokio::test]
async fn a_job_that_only_has_an_actions_key_is_not_its_twin() {
    let farm = Farm::start().await;
    let request = asking(&farm, "env-var:A=1").await;
    let first = farm.execute(&request).await;
    let mut copy: JobSpec = farm.engine.show(first.job_id()).await.unwrap().spec.id("by-hand");
    farm.engine.cancel(first.job_id()).await.unwrap();
    copy.attrs.remove(matching::TENANT);
    farm.engine.enqueue(copy.attr(matching::TENANT, "wasps")).await.unwrap();
    assert!(!farm.execute(&request).await.job_id().contains("by-hand"));
}

#[tokio::test]
async fn endings_that_would_repeat_have_the_code_that_no_client_retries() {
    let farm = Farm::start().await;
    let updates = submit(&farm, "").await;
    let mut response = printing("so far");
    response.status = Some(headrace_cas::proto::status(Code::ResourceExhausted, "out of memory"));
    farm.complete(farm.claim().await, response).await;
    let response = updates.finish().await;
    assert_failed(&response, Code::FailedPrecondition, "out of memory");
    assert_eq!(response.result, printing("so far").result);

    let updates = submit(&farm, "").await;
    farm.engine.cancel(updates.job_id()).await.unwrap();
    assert_failed(&updates.finish().await, Code::FailedPrecondition, "cancelled on request");
}

#[tokio::test]
async fn an_action_that_was_given_up_for_want_of_a_client_may_be_retried() {
    let farm = Farm::with(|config| config.unwatched_grace = Duration::from_millis(200)).await;
    let (id, name) = {
        let updates = submit(&farm, "").await;
        (updates.job_id(), updates.name())
    };
    let is_over = async || farm.engine.show(&id).await.unwrap().state.is_final().then_some(());
    crate::farm::eventually(is_over).await;
    assert_failed(&farm.wait(name).await.unwrap().finish().await, Code::Cancelled, "abandoned");
}
