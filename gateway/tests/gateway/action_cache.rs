use headrace_cas::proto::reapi::{self, ActionResult, OutputFile};
use tonic::{Code, Status};

use crate::farm::{Farm, assert_refused, digest};
use crate::memory::take_all_memory;

fn lookup(instance: &str) -> reapi::GetActionResultRequest {
    let action_digest = Some(digest("action").to_proto());
    reapi::GetActionResultRequest {
        instance_name: instance.into(),
        action_digest,
        ..Default::default()
    }
}

async fn cache(farm: &Farm, instance: &str, output: OutputFile) -> Result<(), Status> {
    let request = reapi::UpdateActionResultRequest {
        instance_name: instance.into(),
        action_digest: Some(digest("action").to_proto()),
        action_result: Some(ActionResult { output_files: vec![output], ..Default::default() }),
        ..Default::default()
    };
    farm.results().update_action_result(request).await.map(drop)
}

fn output(data: &[u8]) -> OutputFile {
    OutputFile { path: "out".into(), digest: Some(digest(data).to_proto()), ..Default::default() }
}

#[tokio::test]
async fn a_result_hits_only_in_its_instance_and_only_with_its_outputs() {
    let farm = Farm::start().await;
    cache(&farm, "team/a", output(b"built")).await.unwrap();
    assert_refused(farm.results().get_action_result(lookup("team/a")).await, Code::NotFound, "");
    farm.put("built").await;
    let hit = farm.results().get_action_result(lookup("team/a")).await.unwrap().into_inner();
    assert_eq!(hit.output_files, [output(b"built")]);
    assert!(hit.execution_metadata.is_some());
    assert_refused(farm.results().get_action_result(lookup("team")).await, Code::NotFound, "");
}

#[tokio::test]
async fn outputs_are_inlined_on_request_while_the_reply_stays_small() {
    let farm = Farm::start().await;
    for (len, inlined) in [(1000, true), (2 << 20, false)] {
        let data = vec![1; len];
        farm.put(data.clone()).await;
        cache(&farm, "", output(&data)).await.unwrap();
        let mut request = lookup("");
        request.inline_output_files.push("out".into());
        let hit = farm.results().get_action_result(request).await.unwrap().into_inner();
        assert!(hit.output_files[0].contents == if inlined { data } else { Vec::new() });
    }
}

#[tokio::test]
async fn an_inline_output_is_checked_and_stored() {
    let farm = Farm::start().await;
    let inline = |contents: &str| OutputFile { contents: contents.into(), ..output(b"built") };
    assert_refused(cache(&farm, "", inline("other")).await, Code::InvalidArgument, "mismatch");
    cache(&farm, "", inline("built")).await.unwrap();
    assert!(farm.has(digest("built")).await);
}

#[tokio::test]
async fn malformed_results_and_instances_are_refused() {
    let farm = Farm::start().await;
    assert_refused(cache(&farm, "", OutputFile::default()).await, Code::InvalidArgument, "digest");
    assert_refused(cache(&farm, "a/blobs", output(b"")).await, Code::InvalidArgument, "reserved");
}

#[tokio::test]
async fn only_a_large_hit_waits_for_memory_and_it_counts_once() {
    let farm = Farm::start().await;
    let data = vec![1; 900_000];
    farm.put(data.clone()).await;
    cache(&farm, "", output(&data)).await.unwrap();
    let _held = take_all_memory(&farm).await;
    for (paths, waits) in [(vec![], 0), (vec!["out".into()], 1)] {
        let request = reapi::GetActionResultRequest { inline_output_files: paths, ..lookup("") };
        let hit = farm.results().get_action_result(request).await.unwrap().into_inner();
        assert_eq!(hit.output_files[0].contents == data, waits == 1);
        assert_eq!(farm.memory.usage().waits, waits);
    }
    assert_eq!(farm.activity.total().cache_hits, 2);
}

#[tokio::test]
async fn a_result_with_too_many_entries_is_refused_and_a_large_one_is_not() {
    let farm = Farm::start().await;
    let with = |entries| {
        let properties = vec![reapi::NodeProperty::default(); entries];
        let node_properties = Some(reapi::NodeProperties { properties, ..Default::default() });
        OutputFile { node_properties, ..output(b"") }
    };
    assert_refused(cache(&farm, "", with(500_000)).await, Code::InvalidArgument, "entries");
    cache(&farm, "", with(50_000)).await.unwrap();
    let hit = farm.results().get_action_result(lookup("")).await.unwrap().into_inner();
    assert!(hit.output_files == [with(50_000)]);
}
