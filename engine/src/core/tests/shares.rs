//! What one client may take of the tables that all share, and what gives way to new work.

use headrace_wire::*;
use serde_json::json;

use super::rig::*;
use crate::core::command::KEPT_QUEUES;

#[test]
fn a_client_that_parks_all_the_claims_it_can_leaves_room_for_others() {
    let mut rig = Rig::with(json!({"engine": {"max_waiters": 1000}}));
    let waiting = Request::Claim(Claim::default().wait(ms(HOUR_MS)).into());
    let parked = [1, 2, 3].map(|client| {
        rig.connect(client + 1, client + 1);
        (0..2000).take_while(|_| rig.send(waiting.clone()).is_none()).count()
    });
    assert_eq!(parked, [500, 250, 125]);
    assert!(rig.refusal(waiting.clone()).message.contains("125 of them by this client"));
    rig.connect(9, 2);
    assert_eq!(rig.send(waiting), None);
}

#[test]
fn a_client_that_has_all_the_watches_of_a_job_keeps_no_other_out() {
    let mut rig = Rig::new();
    rig.enqueue([job("large").payload(vec![0; 4 << 20])]);
    while matches!(rig.call(Request::Watch("large".into())), Reply::Job(_)) {}
    rig.connect(2, 2);
    reply!(Job, rig.call(Request::Watch("large".into())));
}

#[test]
fn a_client_may_have_half_of_the_shapes() {
    let mut rig = Rig::new();
    let sized = |bytes: usize| job(&format!("j{bytes}")).property("min-mem", bytes.to_string());
    rig.enqueue((1..=5000).map(sized));
    let refusal = rig.refusal(enqueue((5001..=200_001).map(sized)));
    assert!(refusal.message.contains("limit of 400000 different"), "{refusal}");
    rig.enqueue([sized(1).id("like-another")]);
}

#[test]
fn unused_queues_give_way_to_new_ones() {
    let mut rig = Rig::with(json!({"engine": {"retention_jobs": 0}}));
    rig.call(Request::Pause("paused".into(), true));
    rig.enqueue([job("kept").queue("busy").delay(ms(HOUR_MS))]);
    for start in (0..KEPT_QUEUES + 10_000).step_by(10_000) {
        let set = format!("s{start}");
        rig.enqueue((start..start + 10_000).map(|number| {
            job(&format!("j{number}")).queue(format!("q{number}")).set(&set).delay(ms(HOUR_MS))
        }));
        rig.call(Request::CancelSet(set));
        rig.pass(0);
        rig.pass(1000);
    }
    (0..100).for_each(|_| rig.turn());
    rig.restart();
    assert_eq!(rig.enqueue([job("new")])[0].queue, "default");
    let queues = rig.stats();
    assert!(queues.len() <= KEPT_QUEUES + 1, "{}", queues.len());
    assert!(["paused", "busy"].iter().all(|name| queues.iter().any(|it| it.queue == *name)));
    let changes =
        reply!(Changes, rig.call(Request::Changes(ChangeQuery::default().after(0)))).changes;
    assert!(changes.iter().all(|change| change.id[1..] == change.queue[1..]));
}

#[test]
fn finished_jobs_give_way_on_a_full_disk_as_far_as_that_helps() {
    let mut rig = Rig::new();
    rig.enqueue(numbered(100).map(|job| job.payload(vec![0; 10_000])));
    rig.core.set_disk_full(true);
    rig.run("j0", Outcome::Complete);
    rig.pass(0);
    assert_eq!(rig.state("j0"), State::Completed);
    rig.claim_all().iter().for_each(|job| rig.complete(&job.lease));
    rig.pass(0);
    assert!(rig.core.live_bytes() < 20_000);
}
