//! Reasons that are over the engine's limit.

use headrace_client::limits::MAX_TEXT_BYTES;
use headrace_client::{Failure, Outcome, Report, Worker};

use crate::rig::{HOUR, Rig, claim, soon, worker};

#[tokio::test]
async fn every_kind_of_report_keeps_both_ends_of_a_long_reason() {
    let (rig, client) = Rig::with_client().await;
    let long = format!("start{}end", "€".repeat(4000));
    let lease = async |id| rig.lease(&client, id, HOUR).await;
    let report = |lease| Report::default().lease(lease).outcome(Outcome::Fail).reason(&long);

    client.fail(lease("fail").await.lease, &long).await.unwrap();
    client.report_batch(vec![report(lease("batch").await.lease)]).await.unwrap();
    let paired = vec![report(lease("paired").await.lease)];
    client.report_and_claim(paired, &claim()).await.0.unwrap();
    client.hold(&lease("guard").await).fail(&long).await.unwrap();
    rig.enqueue("worker").await;
    let failure = Failure::fatal(&long);
    let handler = move |_| std::future::ready(Err(failure.clone()));
    let stop = async { drop(client.wait("worker").await) };
    soon(Worker::new(client.clone(), worker()).run(handler, stop)).await.unwrap();

    for id in ["fail", "batch", "paired", "guard", "worker"] {
        let reason = client.show(id).await.unwrap().history.remove(0).reason;
        let [start, note, end] = reason.lines().collect::<Vec<_>>()[..] else { panic!("{id}") };
        assert!(long.starts_with(start) && long.ends_with(end), "{id}");
        assert!(start.len() > 2000 && end.len() > 2000, "{id}");
        let left_out = long.len() - start.len() - end.len();
        assert_eq!(note, format!("[... {left_out} bytes left out ...]"));
    }
}

#[tokio::test]
async fn only_a_reason_over_the_limit_is_changed() {
    let (rig, client) = Rig::with_client().await;
    for (id, len) in [("at", MAX_TEXT_BYTES), ("over", MAX_TEXT_BYTES + 1), ("huge", 32 << 20)] {
        let reason = "x".repeat(len);
        client.retry(rig.lease(&client, id, HOUR).await.lease, &reason).await.unwrap();
        let stored = client.show(id).await.unwrap().history.remove(0).reason;
        assert_eq!(stored == reason, id == "at");
    }
}
