use std::time::Duration;

use headrace_cas::proto::reapi::{ExecutionPolicy, RequestMetadata};
use headrace_client::{JobSpec, WorkerSpec};
use tonic::Code;

use crate::actions::{Updates, assert_failed, command, platform, printing};
use crate::farm::{Farm, eventually, sent_by, tool};

async fn spec_of(farm: &Farm, updates: &Updates) -> JobSpec {
    farm.engine.show(updates.job_id()).await.unwrap().spec
}

#[tokio::test]
async fn the_platform_of_the_action_or_else_the_command_becomes_the_properties() {
    let farm = Farm::with(|config| config.ignore_properties.push("container-image".into())).await;
    let mut command = command("cc");
    #[expect(deprecated)]
    let old_place = &mut command.platform;
    *old_place =
        platform(&[("OSFamily", "Linux"), ("ISA", "a"), ("ISA", "b"), ("container-image", "x")]);
    for (new_place, expected) in
        [(None, "ISA=a ISA=b OSFamily=linux"), (platform(&[("gpu", "1")]), "gpu=1")]
    {
        let request = farm.action_with(&command, |action| action.platform = new_place).await;
        let spec = spec_of(&farm, &farm.execute(&request).await).await;
        assert_eq!(spec.properties.to_string(), expected);
    }
}

#[tokio::test]
async fn request_metadata_becomes_attributes_group_and_affinity() {
    let farm = Farm::start().await;
    let submit = async |program: &str, invocation: &str, target: &str, branch: Option<&str>| {
        let metadata = RequestMetadata {
            tool_invocation_id: invocation.into(),
            action_mnemonic: "CppCompile".into(),
            target_id: target.into(),
            ..tool("bazel", "8")
        };
        let mut request = sent_by(&metadata, farm.action(program).await);
        request.get_mut().instance_name = "main".into();
        if let Some(branch) = branch {
            request.metadata_mut().insert("x-headrace-repository", "repo".parse().unwrap());
            request.metadata_mut().insert("x-headrace-branch", branch.parse().unwrap());
        }
        spec_of(&farm, &farm.try_execute(request).await.unwrap()).await
    };
    let mut first = submit("a", "build", "//lib", None).await;
    first.attrs.remove("action");
    let attrs = "instance=main invocation=build mnemonic=CppCompile target=//lib tool=bazel";
    assert_eq!((first.attrs.to_string().as_str(), first.group.as_str()), (attrs, "build"));

    let odd = submit("b", &"\n".repeat(300), "//lib", None).await;
    assert_eq!(odd.affinity, first.affinity);
    assert_ne!(odd.size_key, first.size_key);
    assert_ne!(submit("c", "", &"x".repeat(5000), None).await.affinity, first.affinity);
    let on_main = submit("d", "", "//lib", Some("main")).await.affinity;
    assert_eq!(submit("e", "", "//app", Some("main")).await.affinity, on_main);
    assert_ne!(submit("f", "", "//lib", Some("fix")).await.affinity, on_main);
}

#[tokio::test]
async fn a_small_build_takes_turns_with_a_large_one_and_priority_orders_each() {
    let farm = Farm::start().await;
    let mut streams = Vec::new();
    for (build, priority) in [("large", 0), ("large", 0), ("large", -1), ("small", 9)] {
        let mut request = farm.action(&streams.len().to_string()).await;
        request.execution_policy = Some(ExecutionPolicy { priority });
        let metadata = RequestMetadata { tool_invocation_id: build.into(), ..Default::default() };
        streams.push(farm.try_execute(sent_by(&metadata, request)).await.unwrap());
    }
    for next in [2, 3, 0, 1] {
        assert_eq!(farm.claim().await.lease.id, streams[next].job_id());
    }
}

#[tokio::test]
async fn a_platform_that_nobody_offers_fails_by_name_unless_an_executor_joins_in_time() {
    let needs_gpu = async |farm: &Farm| {
        let gpu = platform(&[("gpu", "1")]);
        farm.execute(&farm.action_with(&command("cc"), |action| action.platform = gpu).await).await
    };
    let hasty = Farm::with(|config| config.unmatched_grace = Duration::from_millis(20)).await;
    for with_executor in [false, true] {
        if with_executor {
            let plain = WorkerSpec::default().name("plain").kind(headrace_cas::job::KIND);
            hasty.engine.heartbeat(plain).await.unwrap();
        }
        assert_failed(&needs_gpu(&hasty).await.finish().await, Code::FailedPrecondition, "gpu=1");
    }

    let farm = Farm::start().await;
    let updates = needs_gpu(&farm).await;
    let job = farm.claim_as(WorkerSpec::default().property("gpu", "1")).await;
    farm.complete(job, printing("ran")).await;
    assert_eq!(updates.finish().await, printing("ran"));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn ten_thousand_actions_whose_clients_have_gone_are_retired() {
    let farm = Farm::with(|config| {
        (config.unwatched_grace, config.unmatched_grace) =
            (Duration::from_secs(2), Duration::from_hours(1));
    })
    .await;
    let request = farm.action_with(&command("cc"), |action| action.do_not_cache = true).await;
    for _ in 0..20 {
        futures_util::future::join_all((0..500).map(|_| farm.execute(&request))).await;
    }
    let wanted = farm.execute(&request).await;
    eventually(async || (farm.live_jobs().await == 1).then_some(())).await;
    assert_eq!(farm.engine.stats().await.unwrap()[0].cancelled, 10_000);
    assert_eq!(farm.claim().await.lease.id, wanted.job_id());
}
