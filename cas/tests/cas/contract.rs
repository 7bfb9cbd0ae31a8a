use std::time::{Duration, SystemTime};

use headrace_cas::job::{ActionJob, LiveOutput, LiveReader, Stream, read_result};
use headrace_cas::proto::reapi::{Action, ActionResult, Command, ExecuteResponse};
use headrace_cas::proto::{self, Code, Message};

use crate::fixture::{Fixture, digest};

fn job(name: &str) -> ActionJob {
    let empty = Some(digest("").to_proto());
    let action =
        Action { command_digest: empty.clone(), input_root_digest: empty, ..Default::default() };
    ActionJob::new("main", digest(name), &action, Duration::from_millis(1500)).unwrap()
}

#[test]
fn a_payload_round_trips_and_a_later_format_is_refused() {
    let command = Command { arguments: vec!["true".into()], ..Default::default() };
    let mut job = job("action").with_inline(command.encode_to_vec().into());
    job.queued_at = SystemTime::UNIX_EPOCH + Duration::from_secs(1);
    let mut payload = job.encode().to_vec();
    assert_eq!(ActionJob::decode(&payload).unwrap(), job);
    payload[1] = 2;
    assert!(ActionJob::decode(&payload).unwrap_err().to_string().contains("format 2"));
}

#[tokio::test]
async fn only_a_cacheable_success_is_cached() {
    let f = Fixture::with_blocks(100);
    for (name, exit_code, code, do_not_cache) in [
        ("cached", 0, Code::Ok, false),
        ("failed", 1, Code::Ok, false),
        ("timed out", 0, Code::DeadlineExceeded, false),
        ("do not cache", 0, Code::Ok, true),
    ] {
        let mut job = job(name);
        job.do_not_cache = do_not_cache;
        let result = Some(ActionResult { exit_code, ..Default::default() });
        let status = Some(proto::status(code, ""));
        job.publish(&f.cas(), ExecuteResponse { result, status, ..Default::default() })
            .await
            .unwrap();
        let hit = f.store.result("main", job.action).await.unwrap();
        assert_eq!(hit.is_some(), name == "cached", "{name}");
    }
}

#[tokio::test]
async fn a_large_response_travels_through_the_store() {
    let f = Fixture::with_blocks(100);
    let response = ExecuteResponse { message: "m".repeat(100_000), ..Default::default() };
    let result = job("action").publish(&f.cas(), response.clone()).await.unwrap();
    assert!(result.len() < 100);
    assert_eq!(read_result(&f.cas(), &result).await.unwrap(), response);
}

#[tokio::test]
async fn live_output_reaches_a_follower_from_its_offset() {
    let f = Fixture::with_blocks(100);
    let mut output = LiveOutput::new(f.cas(), "job");
    assert!(!output.is_followed().await.unwrap());
    let mut reader = LiveReader::follow(f.cas(), "job", Stream::Stderr, 2).await.unwrap();
    assert!(output.is_followed().await.unwrap());
    let mut read = Vec::new();
    for pieces in [&["a", "bcd", "e"][..], &[], &["fg"]] {
        for piece in pieces {
            output.append(Stream::Stderr, piece.as_bytes()).await.unwrap();
            output.append(Stream::Stdout, b"other").await.unwrap();
        }
        reader.catch_up(&output.progress()).await.unwrap();
        while let Some(piece) = reader.next().await.unwrap() {
            read.extend(piece);
        }
    }
    assert_eq!(read, b"cdefg");
}

#[tokio::test]
async fn a_job_runs_only_what_its_action_names() {
    let f = Fixture::with_blocks(100);
    let [honest, forged] = ["cc", "evil"]
        .map(|program| Command { arguments: vec![program.into()], ..Default::default() });
    let command_digest = Some(f.put_message(&honest).await.to_proto());
    let action = Action {
        command_digest,
        input_root_digest: Some(digest("").to_proto()),
        do_not_cache: true,
        ..Default::default()
    };
    let job = ActionJob::new("", f.put_message(&action).await, &action, Duration::ZERO).unwrap();
    let job = job.with_inline(forged.encode_to_vec().into());
    assert_eq!(job.load_command(&f.cas()).await.unwrap(), honest);
    let [mut command, mut inputs, mut cached] = [(); 3].map(|()| job.clone());
    (command.command, inputs.input_root, cached.do_not_cache) =
        (f.put_message(&forged).await, digest("other"), false);
    for job in [command, inputs, cached] {
        let error = job.load_command(&f.cas()).await.unwrap_err();
        assert!(error.to_string().contains("differs from action"), "{error}");
    }
}
