//! Frequent requests read in place, beside the same bytes read the usual way.

use headrace_wire::codec::{self, Batch};
use headrace_wire::frame::RequestFrame;
use headrace_wire::frequent::{self, Frequent};
use headrace_wire::limits::{MAX_NAME_BYTES, MAX_PAYLOAD_BYTES};
use headrace_wire::{Claim, JobSpec, Lease, Report, Request};

use crate::{damaged, encoded};

fn frame(request: Request) -> Vec<u8> {
    encoded(&RequestFrame { id: 300, resent_after: None, request })
}

/// What `request` stands for, which must be valid.
fn owned(request: Frequent<'_>) -> Option<Request> {
    Some(match request {
        Frequent::Enqueue(job) => {
            let named = JobSpec::default().id(job.id).queue(job.queue).group(job.group);
            let job = named.payload(job.payload).priority(job.priority).attempts(job.attempts);
            job.validate().unwrap();
            Request::Enqueue(Batch(vec![job]))
        }
        Frequent::Claim(claim) => Request::Claim(codec::decode(claim).ok()?),
        Frequent::Complete(done) => {
            let lease = Lease::default().id(done.id).token(done.token);
            Request::Report(Report::default().lease(lease).result(done.result))
        }
    })
}

#[test]
fn whatever_is_read_in_place_is_the_request_that_the_bytes_say() {
    let job = JobSpec::default().id("a-long-id").queue("q").payload("p").priority(-2).group("g");
    let report = Report::default().lease(Lease::default().id("a").token(70_000));
    let mut rng = fastrand::Rng::with_seed(1);
    for original in [
        Request::Enqueue(Batch(vec![job.attempts(3)])),
        Request::Enqueue(Batch(vec![JobSpec::default().id("a")])),
        Request::Claim(Claim::default().max(2).into()),
        Request::Report(report.clone().result("r")),
        Request::Report(report),
    ]
    .map(frame)
    {
        assert!(frequent::read(&original).is_some());
        for bytes in (0..5000).map(|_| damaged(&original, &mut rng)).chain([original.clone()]) {
            if let Some((id, request)) = frequent::read(&bytes) {
                let read =
                    owned(request).map(|request| RequestFrame { id, resent_after: None, request });
                assert!(id > 0);
                assert_eq!(read, codec::decode(&bytes).ok(), "{bytes:?}");
            }
        }
    }
}

#[test]
fn a_request_past_a_limit_is_left_for_the_usual_way_to_refuse() {
    let (job, large) = (JobSpec::default().id("a"), vec![0; MAX_PAYLOAD_BYTES + 1]);
    for request in [
        Request::Enqueue(Batch(vec![job.clone().queue("q".repeat(MAX_NAME_BYTES + 1))])),
        Request::Enqueue(Batch(vec![job.payload(large.clone())])),
        Request::Report(Report::default().lease(Lease::default().id("a").token(1)).result(large)),
    ] {
        assert_eq!(frequent::read(&frame(request)), None);
    }
}
