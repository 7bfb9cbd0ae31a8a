use bytesize::ByteSize;
use headrace_cas::proto::Message;
use headrace_cas::proto::reapi::ExecuteRequest;
use tonic::Code;

use crate::actions::{command, files, printing};
use crate::farm::{Farm, assert_refused, digest, eventually, noise, writes};

async fn small_farm() -> Farm {
    Farm::with(|config| config.max_store_size = Some(ByteSize::mib(1))).await
}

/// Uploads what an action lacks as Bazel does: it asks first, and small blobs arrive soonest.
async fn upload(farm: &Farm, inputs: &[Vec<u8>]) -> ExecuteRequest {
    let mut digests: Vec<_> = inputs.iter().map(digest).collect();
    let root = files(&digests).encode_to_vec();
    digests.push(digest(&root));
    let missing = farm.cas.missing(&digests).await.unwrap();
    let root = Some(farm.put(root).await.to_proto());
    let request = farm.action_with(&command("cc"), |action| action.input_root_digest = root).await;
    for input in inputs.iter().filter(|input| missing.contains(&digest(input))) {
        farm.put(input.clone()).await;
    }
    request
}

#[tokio::test]
async fn the_inputs_of_a_live_action_outlast_any_churn() {
    let farm = small_farm().await;
    let input = noise(0, 300_000);
    let updates = farm.execute(&upload(&farm, std::slice::from_ref(&input)).await).await;
    for seed in 1..10 {
        farm.put(noise(seed, 300_000)).await;
    }
    assert!(farm.has(digest(&input)).await);

    let large = noise(10, 900_000);
    let messages = writes(&format!("uploads/u/{}", digest(&large).blob_name()), 0, &large, true);
    assert_refused(farm.write(messages.clone()).await, Code::ResourceExhausted, "live actions");
    assert_eq!(farm.activity.shortage().refusals, 1);
    farm.complete(farm.claim().await, printing("done")).await;
    updates.finish().await;
    assert_eq!(farm.write(messages).await.unwrap(), 900_000);
}

#[tokio::test]
async fn a_client_that_leaves_frees_its_inputs() {
    let farm = small_farm().await;
    let updates = farm.execute(&upload(&farm, &[noise(0, 10)]).await).await;
    assert!(farm.store.usage().held_bytes > 0);
    drop(updates);
    eventually(async || (farm.store.usage().held_bytes == 0).then_some(())).await;
}

#[tokio::test]
async fn uploading_inputs_evicts_other_blobs_before_the_inputs_already_there() {
    let farm = small_farm().await;
    let inputs = [0, 1, 2].map(|seed| noise(seed, 300_000));
    for blob in [&inputs[0], &inputs[1], &noise(9, 300_000)] {
        farm.put(blob.clone()).await;
    }
    assert!(!farm.execute(&upload(&farm, &inputs).await).await.latest.done);
}

#[tokio::test]
async fn inputs_that_cannot_fit_get_a_clear_error_within_the_retries_of_a_client() {
    let farm = small_farm().await;
    let inputs = [0, 1, 2, 3, 4].map(|seed| noise(seed, 300_000));
    let mut outcome = farm.try_execute(upload(&farm, &inputs).await).await;
    if outcome.is_ok() {
        outcome = farm.try_execute(upload(&farm, &inputs).await).await;
    }
    assert_refused(outcome, Code::ResourceExhausted, "cannot fit");
}

#[tokio::test]
async fn a_blob_larger_than_the_store_is_refused_before_it_evicts_anything() {
    let farm = small_farm().await;
    let (kept, large) = (farm.put("kept").await, noise(0, 2 << 20));
    let messages = writes(&format!("uploads/u/{}", digest(&large).blob_name()), 0, &large, true);
    assert_refused(farm.write(messages).await, Code::InvalidArgument, "max_store_size");
    assert!(farm.has(kept).await);
}

#[tokio::test]
async fn queued_actions_leave_room_for_the_outputs_of_a_running_one() {
    let farm = small_farm().await;
    let first = farm.execute(&upload(&farm, &[noise(0, 500_000)]).await).await;
    let second = upload(&farm, &[noise(1, 400_000)]).await;
    let run_both = async {
        // What the store's alert looks at. The held share stays at a half.
        eventually(async || (farm.activity.shortage().waiting_actions == 1).then_some(())).await;
        for output in ["first", "second"] {
            let job = farm.claim().await;
            assert_eq!(farm.live_jobs().await, 1);
            farm.complete(job, printing(output)).await;
        }
    };
    let second = async { farm.execute(&second).await.finish().await };
    let (second, ..) = tokio::join!(second, first.finish(), run_both);
    assert_eq!(second, printing("second"));
    assert_eq!(farm.activity.shortage().waiting_actions, 0);
}
