//! What jobs really take of the heap, beside the engine's own estimate.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

use headrace_wire::*;
use serde_json::json;

use super::rig::*;
use crate::core::state::FeedEntry;

thread_local!(static HELD_BYTES: Cell<isize> = const { Cell::new(0) });

/// Counts what each thread holds, rounded as an allocator would.
struct Counting;

fn count(layout: Layout, sign: isize) {
    let step = (layout.size().next_power_of_two() / 8).clamp(16, 4096);
    HELD_BYTES.set(HELD_BYTES.get() + sign * layout.size().next_multiple_of(step) as isize);
}

// SAFETY: each call is passed on to the system's allocator as it is.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        count(layout, 1);
        // SAFETY: the caller's promises are the same.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        count(layout, -1);
        // SAFETY: the caller's promises are the same.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

fn held_bytes(rig: &mut Rig) -> isize {
    (rig.log, *rig.core.events()) = (Vec::new(), Vec::new());
    HELD_BYTES.get()
}

/// What the feed takes for so many changes. It has a fixed size once it is full, and no limit counts it.
fn feed_bytes(changes: usize) -> isize {
    (changes * size_of::<FeedEntry>()) as isize
}

#[test]
fn the_memory_limit_holds_within_a_quarter_whatever_the_jobs_look_like() {
    const LIMIT: isize = 6 << 20;
    type Kind = fn(JobSpec, String) -> JobSpec;
    let kinds: [(&str, Kind); 17] = [
        ("plain", |job, _| job),
        ("large", |job, _| job.payload(vec![0; 4100])),
        ("real", |job, own| {
            job.unique(format!("{own:0>64}")).property("os", "linux").attr("target", own)
        }),
        ("locks", |job, own| job.lock(own)),
        ("one lock", |job, _| job.lock("l")),
        ("collapsing", |job, own| job.lock(own).collapse(Collapse::WhenTriggered)),
        ("units", |job, own| job.lock(&own).set(own).share_lock(true)),
        ("blockers", |job, own| job.blocked_by([&*format!("a{own}"), &format!("b{own}")])),
        ("shapes", |job, own| job.property("min-mem", own)),
        ("keys", |job, own| {
            job.properties((0..9).map(|key| (format!("{own}{key}"), "v")).collect::<Properties>())
        }),
        ("pins", |job, own| job.property("Worker", own)),
        ("attributes", |job, own| job.attr("mnemonic", &own).attr(own, "v")),
        ("groups", |job, own| job.group(own)),
        ("sets", |job, own| job.set(own)),
        ("queues", |job, own| job.queue(own)),
        ("timers", |job, _| {
            job.delay(ms(HOUR_MS)).deadline(ms(2 * HOUR_MS)).unwatched_grace(ms(HOUR_MS))
        }),
        ("windows", |job, own| {
            let number: usize = own.parse().unwrap();
            job.windows(Windows::default().run([&*format!(
                "{} {} {} * *",
                number % 60,
                number / 60 % 24,
                1 + number / 1440
            )]))
        }),
    ];
    let shares = kinds.map(|(name, kind)| {
        let mut rig = Rig::with(json!({"engine": {"max_memory": LIMIT}}));
        let (before, mut jobs) = (held_bytes(&mut rig), 0);
        let batch =
            |from| {
                enqueue((from..from + 50).map(|n: usize| {
                    kind(job(&format!("j{n}")).payload(vec![0; 200]), n.to_string())
                }))
            };
        while matches!(rig.call(batch(jobs)), Reply::Enqueued(_)) {
            jobs += 50;
        }
        (name, (held_bytes(&mut rig) - before - feed_bytes(jobs)) as f64 / LIMIT as f64)
    });
    assert!(shares.iter().all(|(_, share)| (0.6..1.15).contains(share)), "{shares:.2?}");
}

#[test]
fn neither_one_large_batch_nor_jobs_that_come_due_pass_the_memory_limit() {
    const LIMIT: u64 = 4 << 20;
    let blocked = |number: usize| {
        let keys: Vec<_> = (0..32).map(|key| format!("k{key}")).collect();
        job(&format!("j{number}")).blocked_by(keys).group(number.to_string())
    };
    let windowed = |number: usize| {
        let pattern = format!("{} {} {} * *", number % 60, number / 60 % 24, 1 + number / 1440);
        job(&format!("j{number}")).windows(Windows::default().run(vec![pattern]))
    };
    for kind in [blocked as fn(usize) -> JobSpec, windowed] {
        let mut rig = Rig::with(json!({"engine": {"max_memory": LIMIT}}));
        assert_eq!(rig.refusal(enqueue((0..2000).map(kind))).kind, RefusalKind::Full);
        let delayed = |from| enqueue((from..from + 50).map(|number| kind(number).delay(ms(1000))));
        (0..).step_by(50).find(|&from| matches!(rig.call(delayed(from)), Reply::Refused(_)));
        rig.pass(1000);
        assert!((LIMIT / 2..LIMIT / 4 * 5).contains(&rig.core.view().memory_bytes()));
    }
}

#[test]
fn a_backlog_gives_its_memory_back_though_some_jobs_stay() {
    let mut rig = Rig::with(json!({"engine": {"retention_jobs": 0}}));
    let before = held_bytes(&mut rig);
    let payload = |number: usize| number.to_string().repeat(400);
    rig.enqueue((0..20_000).map(|number| {
        let job =
            job(&format!("j{number}")).payload(payload(number)).attr("target", number.to_string());
        if number % 20 == 0 { job.queue("stays") } else { job }
    }));
    let peak = held_bytes(&mut rig) - before;
    let image = rig.core.image();
    let snapshot_bytes = rig.snapshot_bytes();
    for _ in 0..19 {
        let jobs = rig.claim_as(&worker("w").queue("default"), 1000);
        jobs.iter().for_each(|job| rig.complete(&job.lease));
    }
    rig.pass(0);

    // A snapshot that was under way is not disturbed by the bodies that have moved.
    let mut written_bytes = 0;
    let mut sink = |chunk: &[u8]| {
        written_bytes += chunk.len();
        Ok(())
    };
    image.write_chunks(&mut sink).unwrap();
    assert_eq!(written_bytes, snapshot_bytes);
    drop(image);
    let left = held_bytes(&mut rig) - before - feed_bytes(60_000);
    assert!(left < peak / 6, "{left} of {peak}");
    for (number, job) in (0..).step_by(20).zip(rig.claim_all()) {
        assert_eq!(
            (job.payload, job.attrs.get("target")),
            (payload(number).into(), Some(&*number.to_string()))
        );
    }
}

#[test]
fn a_job_comes_back_as_it_was_given_from_the_log_a_snapshot_and_another_queue() {
    let windows = Windows::default().run(["* * * * *"]).zone("UTC");
    let full = job("")
        .payload("p")
        .priority(-2)
        .group("g")
        .attempts(3)
        .property("os", "a")
        .property("os", "b");
    let full = full
        .kind("k")
        .delay(ms(HOUR_MS))
        .deadline(ms(2 * HOUR_MS))
        .after(["parent"])
        .after_resolved(["parent"]);
    let full = full
        .cancel_with_dependency(true)
        .set("s")
        .share_lock(true)
        .blocked_by(["b"])
        .windows(windows);
    let full = full
        .collapse(Collapse::WhenTriggered)
        .unwatched_grace(ms(HOUR_MS))
        .unmatched_grace(ms(HOUR_MS));
    let own = |name: &str| {
        let job = full.clone().id(name).unique(name).lock(name).affinity(name).size_key(name);
        job.attr("common", "é").attr("own", &name[1..]).attr("urgency", "high")
    };
    let jobs = [own("a"), own("bb"), own("ccc")];
    let mut rig = Rig::new();
    rig.enqueue([job("parent")].into_iter().chain(jobs.clone()));
    rig.reload(json!({"route": [{"match": "urgency=high", "queue": "urgent"}]}));
    for queue in ["default", "default", "default", "urgent", "urgent", "urgent"] {
        if queue == "urgent" {
            rig.call(Request::Migrate(Migrate::default()));
        }
        for job in &jobs {
            assert_eq!(rig.show(&job.id).spec, job.clone().queue(queue));
            assert_eq!(rig.enqueue([job.clone()])[0].outcome, EnqueuedAs::Existing);
        }
        rig.restart();
    }
}
