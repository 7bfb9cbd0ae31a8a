//! No request takes long, however many shapes, queues and wait lists there are. The tests count the
//! core's steps, by which a connection's turn is measured.

use headrace_wire::*;

use super::rig::*;

fn sized(number: usize, bytes: usize) -> JobSpec {
    job(&format!("j{number}")).property("min-mem", bytes.to_string())
}

#[test]
fn a_claim_takes_the_same_steps_among_any_number_of_shapes_and_queues() {
    let mut rig = Rig::new();
    rig.enqueue(
        (0..10_000).map(|number| sized(number, 1 + number).queue(format!("q{}", number % 2000))),
    );
    rig.take("j0");
    rig.take("j1");
    assert!(rig.steps <= 2, "{}", rig.steps);
    assert_eq!(rig.claim_all().len(), 9998);
}

#[test]
fn a_claim_passes_the_jobs_that_have_no_room_in_few_steps() {
    let mut rig = Rig::new();
    let small = worker("w").property("max-mem", "100000").resource("gpu", 100_000);
    rig.enqueue([sized(0, 90_000).property("resource:gpu", "90000")]);
    let of_group = |(number, job): (usize, JobSpec)| job.group(format!("g{}", number % 500));
    let wide =
        |number: usize| sized(number, 1).property("resource:gpu", (10_001 + number).to_string());
    let large =
        (1..5000).map(|number| sized(number, 10_001 + number)).chain((5000..10_000).map(wide));
    rig.enqueue(large.enumerate().map(of_group));
    rig.enqueue([sized(10_000, 7).group("g3"), sized(10_001, 7).group("g4")]);
    assert_eq!(ids(&rig.claim_as(&small, 2)), ["j0", "j10000"]);
    for expected in [&["j10001"][..], &[]] {
        assert_eq!(ids(&rig.claim_as(&small, 1)), expected);
        assert!(rig.steps <= 2, "{}", rig.steps);
    }
}

#[test]
fn a_lock_that_blocks_many_lists_is_taken_and_freed_in_few_steps_and_none_slips_past() {
    const JOBS: u64 = 5000;
    let mut rig = Rig::new();
    rig.enqueue([job("holder").lock("big").queue("q"), job("free").priority(1)]);
    rig.enqueue(numbered(JOBS as usize).map(|job| job.clone().lock(job.id).blocked_by(["big"])));
    rig.call(Request::Heartbeat(worker("w").into()));
    let holder = rig.take("holder");
    assert!(rig.steps < 2200, "{}", rig.steps);
    let mut claimed = rig.claim_all();
    rig.pass(0);
    claimed.extend(rig.claim_all());
    assert_eq!((ids(&claimed), rig.counts()), (vec!["free"], [JOBS, 0, 2, 0]));

    rig.complete(&holder);
    assert!(rig.steps < 2200, "{}", rig.steps);
    assert!(!rig.claim_as(&worker("w"), 1).is_empty());
    assert!(rig.pass(0) > 1);
    assert_eq!(rig.counts(), [0, JOBS - 1, 2, 1]);
}

#[test]
fn a_lock_that_changes_all_the_time_leaves_no_list_out() {
    let mut rig = Rig::new();
    rig.enqueue(
        numbered(3000).map(|job| job.clone().lock(job.id).blocked_by(["big"]).queue("many")),
    );
    let holders = worker("h").queue("holders");
    for number in 0..50 {
        rig.enqueue([job(&format!("holder{number}")).lock("big").queue("holders")]);
        let holder = rig.claim_as(&holders, 1).remove(0).lease;
        (0..number % 3).for_each(|_| rig.turn());
        rig.complete(&holder);
        (0..number % 2).for_each(|_| rig.turn());
    }
    rig.pass(0);
    assert_eq!(rig.claim_all().len(), 3000);
}

#[test]
fn a_listing_ends_its_connections_turn() {
    let mut rig = Rig::new();
    for request in [Request::Stats, Request::Workers, Request::List(ListQuery::default().into())] {
        rig.call(request);
        assert!(rig.steps > 256);
    }
}

#[test]
fn a_freed_lock_goes_to_the_most_urgent_of_many_lists() {
    let mut rig = Rig::new();
    rig.enqueue([job("holder").lock("l")]);
    let holder = rig.take("holder");
    let units = numbered(3000).chain([job("urgent").priority(-1)]);
    rig.enqueue(units.map(|job| job.clone().set(job.id).lock("l").share_lock(true)));
    let waiting = rig.wait_as(&worker("x"));
    rig.pass(0);
    rig.complete(&holder);
    rig.pass(0);
    assert_eq!(ids(&rig.granted(waiting)), ["urgent"]);
}

#[test]
fn many_shapes_are_offered_to_many_full_workers_over_many_turns() {
    let (mut rig, full) = (Rig::new(), worker("w").property("max-mem", "9000"));
    rig.enqueue([sized(0, 9000)]);
    rig.claim_as(&full, 1);
    (0..100).for_each(|_| _ = rig.wait_as(&full));
    rig.call(Request::Pause("default".into(), true));
    rig.enqueue((1..1000).map(|number| sized(number, number)));
    rig.call(Request::Pause("default".into(), false));
    assert!((1000..4000).contains(&rig.steps), "{}", rig.steps);
    assert!(rig.pass(0) > 5);
}

#[test]
fn a_search_that_no_index_shortens_is_counted_against_its_turn() {
    let (mut rig, half_full) =
        (Rig::new(), worker("w").property("max-mem", "100").property("cores", "8"));
    rig.enqueue([sized(0, 50).property("cores", "4")]);
    rig.claim_as(&half_full, 1);
    rig.enqueue((2..4000).map(|number| {
        let (bytes, cores) = [(90, "1"), (1, "7")][number % 2];
        sized(number, bytes).property("cores", cores).group((number / 2).to_string())
    }));
    assert!(rig.claim_as(&half_full, 1).is_empty() && rig.steps > 256, "{}", rig.steps);
}
