//! One message of each kind, with every field set. Add to the end; never change one.

use std::time::Duration;

use headrace_wire::codec::Batch;
use headrace_wire::*;

const SECOND: Duration = Duration::from_secs(1);

fn cluster() -> ClusterInfo {
    use MemberRole::{Awaited, Follower, Leader, Learner};
    let full = MemberInfo::default().node(1).address("host:1").behind(2).reachable(true);
    let mut members = vec![full.silent_for(SECOND).disk_full(true).role(Leader)];
    members.extend([Awaited, Learner, Follower].map(|role| MemberInfo::default().role(role)));
    ClusterInfo::default().node(1).term(2).committed(3).members(members).notice("look")
}

fn job() -> JobSpec {
    JobSpec::default()
        .id("id")
        .queue("queue")
        .payload("payload")
        .priority(-300)
        .group("group")
        .attempts(3)
        .property("os", "linux")
        .attr("urgency", "high")
        .unique("unique")
        .kind("kind")
        .delay(Duration::from_millis(1500))
        .deadline(SECOND * 60)
        .after(["a"])
        .after_resolved(["b"])
        .cancel_with_dependency(true)
        .set("set")
        .lock("lock")
        .share_lock(true)
        .blocked_by(["c"])
        .collapse(Collapse::WhenTriggered)
        .windows(Windows::default().run(["* 9 * * *"]).freeze(["* * * * 5"]).zone("Asia/Tokyo"))
        .affinity("affinity")
        .size_key("size")
        .unwatched_grace(SECOND * 2)
        .unmatched_grace(SECOND * 3)
}

fn worker() -> WorkerSpec {
    let worker =
        WorkerSpec::default().name("w").queue("q").property("cores", "2").resource("gpu", 1);
    worker.allow_unmatched(true).selector("urgency=high").kind("kind")
}

fn lease() -> Lease {
    Lease::default().id("id").token(70_000)
}

fn size() -> Size {
    Size::default().memory_bytes(1 << 33).cpu_millis(250)
}

fn schedule() -> Schedule {
    let schedule = Schedule::default().name("s").cron("H * * * *").zone("UTC");
    schedule.jobs(vec![JobSpec::default().id("a")]).missed(MissedTicks::Skip)
}

fn job_info() -> JobInfo {
    use AttemptEnd::*;
    let ends = [Completed, Failed, LeaseExpired, Released, WorkerShutdown, Deadline, Cancelled];
    let attempt = Attempt::default().lease(1).worker("w").started_ms(2).ended_ms(3).reason("why");
    JobInfo::default()
        .spec(JobSpec::default().id("id").collapse(Collapse::OnEnqueue))
        .state(State::Failed)
        .reason("why")
        .attempt(2)
        .history(ends.map(|end| attempt.clone().end(end)).to_vec())
        .result("result")
        .created_ms(4)
        .finished_ms(5)
        .size(size())
        .progress("half")
        .unmatched(true)
}

pub(crate) fn requests() -> Vec<Request> {
    use Outcome::*;
    let name = || String::from("name");
    let list =
        ListQuery::default().queue("q").state(State::Running).set("s").group("g").worker("w");
    let mut all = vec![
        Request::Ping,
        Request::Enqueue(Batch(vec![job(), JobSpec::default()])),
        Request::Claim(
            Claim::default().worker(worker()).max(4).wait(SECOND).ttl(SECOND * 2).id("id").into(),
        ),
        Request::Renew(Renew::default().lease(lease()).ttl(SECOND).progress("half")),
        Request::Sample(Sample::default().worker(worker()).max(5).into()),
        Request::Cancel(name()),
        Request::Show(name()),
        Request::Watch(name()),
        Request::Withdraw(9),
        Request::Stats,
        Request::Heartbeat(worker().into()),
        Request::Offers(worker().into()),
        Request::StillPending(vec![name()]),
        Request::Workers,
        Request::Migrate(Migrate::default().dry_run(true).cursor(8)),
        Request::Rerun(name()),
        Request::Force(name()),
        Request::Prioritize(Target::Job(name()), -1),
        Request::Prioritize(Target::Set(name()), 1),
        Request::List(list.search("text").max(6).cursor(7).into()),
        Request::ShowSet(name()),
        Request::CancelSet(name()),
        Request::SealSet(name()),
        Request::Pause(name(), true),
        Request::Quarantine(name(), false),
        Request::PutSchedule(Box::new(schedule())),
        Request::PutSchedule(Box::new(schedule().missed(MissedTicks::All))),
        Request::DeleteSchedule(name()),
        Request::Schedules,
        Request::Reload,
    ];
    let report = Report::default().lease(lease()).result("result").reason("why").used(size());
    all.extend(
        [Complete, Fail, Retry, Release, Shutdown]
            .map(|o| Request::Report(report.clone().outcome(o))),
    );
    let filters = [
        ChangeFilter::All,
        ChangeFilter::Job(name()),
        ChangeFilter::Set(name()),
        ChangeFilter::Queue(name()),
    ];
    let query = ChangeQuery::default().after(1).max(2).wait(SECOND);
    all.extend(filters.map(|filter| Request::Changes(query.clone().filter(filter))));
    all.push(Request::ListSets(7));
    all.push(Request::Cluster);
    let add = ClusterChange::Add(4, "host:1".into());
    all.extend(
        [add, ClusterChange::Remove(300), ClusterChange::Transfer(2)].map(Request::ChangeCluster),
    );
    all
}

pub(crate) fn replies() -> Vec<Reply> {
    use RefusalKind::*;
    let enqueued = Enqueued::default().id("id").queue("q").state(State::Waiting);
    let claimed = Claimed::default().lease(lease()).queue("q").payload("p").attempt(1).ttl(SECOND);
    let stats = QueueStats::default().queue("q").waiting(1).pending(2).running(3).completed(4);
    let set = SetInfo::default().name("s").queued(1).running(2).completed(3).failed(4);
    let resource = ResourceUse::default().name("cpu").total(2).free(1);
    let info =
        WorkerInfo::default().spec(worker()).running(1).waiting_claims(2).resources(vec![resource]);
    let moves = vec![Move::default().from("a").to("b").jobs(3)];
    let ticks =
        ScheduleInfo::default().schedule(schedule()).job_count(1).last_tick_ms(2).next_tick_ms(3);
    let change =
        Change::default().cursor(1).at_ms(2).id("id").queue("q").set("s").set_resolved(true);
    let changes: Vec<_> =
        State::ALL[..8].iter().map(|&state| change.clone().state(state)).collect();
    let outcomes = [EnqueuedAs::Created, EnqueuedAs::Existing, EnqueuedAs::Merged];
    let mut all = vec![
        Reply::Done,
        Reply::Enqueued(outcomes.map(|outcome| enqueued.clone().outcome(outcome)).to_vec()),
        Reply::Claimed(vec![claimed.properties(job().properties).attrs(job().attrs)]),
        Reply::Status(JobStatus::default().id("id").queue("q").state(State::Completed)),
        Reply::Offers(vec![
            Offer::default().id("id").queue("q").payload("p").priority(1).group("g"),
        ]),
        Reply::Job(Box::new(job_info())),
        Reply::LeaseLost(lease(), "why".into()),
        Reply::Stats(vec![stats.failed(5).cancelled(6).collapsed(7).expired(8).paused(true)]),
        Reply::Ids(vec!["id".into()]),
        Reply::Workers(vec![info.silent_for(SECOND).quarantined(true)]),
        Reply::Migrated(Migrated::default().moves(moves).unroutable(1).next(2)),
        Reply::Page(Page::default().jobs(vec![JobInfo::default()]).next(1)),
        Reply::Set(set.cancelled(5).collapsed(6).expired(7).sealed(true)),
        Reply::Schedules(vec![ticks.last_error("why")]),
        Reply::Changes(ChangeBatch::default().changes(changes).cursor(1).gap(true)),
        Reply::Warnings(vec!["look".into()]),
    ];
    let kinds = [
        Invalid,
        NotFound,
        Conflict,
        LeaseLost,
        Unroutable,
        Full,
        OutcomeUnknown,
        Unauthenticated,
        Forbidden,
        Unsupported,
        Unavailable,
    ];
    all.extend(kinds.map(|kind| Reply::Refused(Refusal::new(kind, "why"))));
    let waits = QueueStats::default().oldest_pending(SECOND).claims(2).claims_waited(SECOND * 3);
    all.push(Reply::Stats(vec![waits]));
    let sets = vec![(SetInfo::default().name("s").queued(1), 2)];
    all.push(Reply::Sets(headrace_wire::SetPage::default().sets(sets).next(3)));
    all.push(Reply::Cluster(cluster().into()));
    all
}
