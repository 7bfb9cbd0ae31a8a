//! Requests read in place, beside the same bytes read as owned values.

use std::time::Duration;

use headrace_wire::codec::{self, Batch};
use headrace_wire::frame::RequestFrame;
use headrace_wire::limits::*;
use headrace_wire::version::Version;
use headrace_wire::view::{self, Jobs, RequestView, StoredRules};
use headrace_wire::*;

use crate::{damaged, encoded, samples};

fn frame(request: Request) -> Vec<u8> {
    encoded(&RequestFrame { id: 300, resent_after: None, request })
}

fn enqueue(job: JobSpec) -> Request {
    Request::Enqueue(Batch(vec![job]))
}

fn with_every_rule() -> JobSpec {
    let second = Duration::from_secs(1);
    let windows = Windows::default().run(["* * * * *"]).freeze(["0 0 * * *"]).zone("UTC");
    let job = JobSpec::default().id("a-long-id").queue("q").payload("p").priority(-2).group("é");
    let job = job.attempts(3).property("os", "a").property("os", "b").attr("k", "").unique("u");
    let job = job.kind("k").delay(second).deadline(second).after(["x"]).after_resolved(["y", "z"]);
    let job = job.cancel_with_dependency(true).set("s").lock("l").share_lock(true);
    let job = job.blocked_by(["b"]).collapse(Collapse::OnEnqueue).windows(windows).affinity("f");
    let job = job.limit("a", 2).limit("b", 300).rate("r", 5, second).run_at_ms(7);
    let job = job.timeout(second).backoff(vec![Duration::ZERO, second]);
    job.size_key("z").unwatched_grace(Duration::ZERO).unmatched_grace(second)
}

fn convert<T: serde::de::DeserializeOwned>(view: &impl serde::Serialize) -> T {
    codec::decode(&encoded(view)).unwrap()
}

fn claim(encoded: &[u8]) -> Option<Claim> {
    let first = view::Claim::read(encoded, None).ok()?;
    let again = view::Claim::read(encoded, Some(first.encoded_worker)).unwrap();
    assert!(again.worker.is_none());
    let claim = Claim::default().max(again.max).wait(again.wait).ttl(again.ttl).id(again.id);
    Some(claim.worker(*first.worker.unwrap()))
}

fn owned(request: RequestView<'_>) -> Option<Request> {
    Some(match request {
        RequestView::Enqueue(Jobs::Ready(jobs)) => {
            let jobs: Vec<_> = jobs.iter().map(view::Job::to_spec).collect();
            jobs.iter().for_each(|job| job.validate().unwrap());
            Request::Enqueue(Batch(jobs))
        }
        RequestView::Enqueue(Jobs::Decoded(jobs)) => {
            let is_ready = jobs.iter().all(|job| !job.id.is_empty() && job.validate().is_ok());
            assert_eq!(Jobs::in_place(&encoded(&jobs), usize::MAX).is_some(), is_ready, "{jobs:?}");
            Request::Enqueue(Batch(jobs))
        }
        RequestView::Claim(encoded) => Request::Claim(claim(encoded)?.into()),
        RequestView::Renew(renew) => Request::Renew(convert(&renew)),
        RequestView::Report(report) => Request::Report(convert(&report)),
        RequestView::Work(parts) => {
            let mut work = Work::default();
            (work.reports, work.renewals) = (convert(&parts.reports), convert(&parts.renewals));
            if let Some(encoded) = parts.claim {
                work.claim = Some(claim(encoded)?);
            }
            Request::Work(work.into())
        }
        RequestView::Other(request) => *request,
    })
}

#[test]
fn a_request_read_in_place_is_the_one_that_its_bytes_say() {
    let report = Report::default().lease(Lease::default().id("a").token(70_000)).result("r");
    let claim = Claim::default().worker(WorkerSpec::default().name("w")).max(2);
    let work = Work::default().reports(vec![report; 2]).renewals(vec![Renew::default()]);
    let own = [enqueue(with_every_rule()), Request::Work(work.claim(claim).into())];
    let mut rng = fastrand::Rng::with_seed(1);
    let own = own.into_iter().map(|request| (request, 30_000));
    for (request, tries) in own.chain(samples::requests().into_iter().map(|it| (it, 300))) {
        let original = frame(request);
        for bytes in (0..tries).map(|_| damaged(&original, &mut rng)).chain([original.clone()]) {
            let read = view::read(&bytes, Version::NEWEST).ok().and_then(|frame| {
                let (id, resent_after) = (frame.id, frame.resent_after);
                Some(RequestFrame { id, resent_after, request: owned(frame.request)? })
            });
            assert_eq!(read, codec::decode(&bytes).ok(), "{bytes:?}");
        }
    }
}

#[test]
fn a_job_is_read_in_place_up_to_each_limit_and_no_further() {
    let names = |count| vec![String::from("n"); count];
    let pairs = |count| (0..count).map(|key: usize| (key.to_string(), "")).collect::<Properties>();
    let seconds = |count| Duration::from_secs(count as u64);
    type Setter<'a> = &'a dyn Fn(JobSpec, usize) -> JobSpec;
    let fields: [(usize, Setter<'_>); 11] = [
        (MAX_NAME_BYTES, &|job, len| job.queue("q".repeat(len))),
        (MAX_NAME_BYTES, &|job, len| job.size_key("q".repeat(len))),
        (MAX_PAYLOAD_BYTES, &|job, len| job.payload(vec![0; len])),
        (MAX_ATTEMPTS as usize, &|job, len| job.attempts(len as u32)),
        (MAX_TEXT_BYTES, &|job, len| job.attr("key", "v".repeat(len))),
        (MAX_PROPERTIES, &|job, len| job.properties(pairs(len))),
        (MAX_PROPERTIES, &|job, len| job.blocked_by(names(len))),
        (MAX_PROPERTIES, &|job, len| job.windows(Windows::default().freeze(names(len)))),
        (MAX_DEPENDENCIES, &|job, len| job.after(names(len - 1)).after_resolved(names(1))),
        (MAX_DURATION.as_secs() as usize, &|job, len| job.delay(seconds(len))),
        (MAX_DURATION.as_secs() as usize, &|job, len| job.deadline(seconds(len))),
    ];
    for (limit, with) in fields {
        for len in [limit, limit + 1] {
            let job = with(with_every_rule(), len);
            assert_eq!(job.validate().is_ok(), len == limit);
            let jobs = encoded(&vec![job]);
            assert_eq!(Jobs::in_place(&jobs, usize::MAX).is_some(), len == limit, "{limit}");
        }
    }
}

#[test]
fn the_view_knows_every_field_of_a_job() {
    let shape = headrace_fixtures::Serde::of::<JobSpec>();
    // No job may have both a shared lock and an ordered key.
    let jobs = encoded(&vec![with_every_rule(), with_every_rule().share_lock(false).fifo("o")]);
    let mut known = 0;
    for view::Job { rules, .. } in Jobs::in_place(&jobs, usize::MAX).unwrap() {
        known |= rules.iter().fold(0_u32, |bits, (rule, _)| bits | 1 << rule as u32);
        assert_eq!(codec::decode(&encoded(&rules)), Ok(StoredRules::Valid(rules)));
    }
    assert_eq!(6 + known.count_ones() as usize, shape.types()["JobSpec"].members.len());
}

#[test]
fn work_has_a_limit_on_its_parts() {
    for renewals in [MAX_WORK_PARTS - 1, MAX_WORK_PARTS] {
        let work = Work::default().reports(vec![Report::default()]);
        let bytes = frame(Request::Work(work.renewals(vec![Renew::default(); renewals]).into()));
        assert_eq!(view::read(&bytes, Version::NEWEST).is_ok(), renewals < MAX_WORK_PARTS);
    }
}
