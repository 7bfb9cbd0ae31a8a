//! At feature level 2, a resend changes nothing and gets the first outcome.

use std::time::Duration;

use headrace_wire::codec::Batch;
use headrace_wire::{EnqueuedAs, RefusalKind, Reply, Request, State, Target};

use super::caller::{Caller, claim, complete, is_refused, job, queue};
use super::{FEW_JOBS, Probe};
use crate::sim::model::Moment;

const LONG_TTL: Duration = Duration::from_secs(3600);
/// How often a probe looks whether a request whose reply was lost has acted.
const LOOKS: usize = 5;

/// One client whose replies are lost, and one that acts meanwhile.
struct Pair {
    probe: Probe,
    cut_off: Caller,
    other: Caller,
}

impl Pair {
    fn new(mut probe: Probe) -> Self {
        Self { cut_off: Caller::new(&mut probe), other: Caller::new(&mut probe), probe }
    }

    /// Whether there is time for another round.
    async fn goes_on(&self) -> bool {
        self.probe.sleep(200).await;
        self.probe.until(|view| view.now.has_level_2 || view.is_ending).await;
        !self.probe.view().is_ending
    }

    /// Stays away a little longer, then resends. `None` if that was too late for any promise.
    async fn resend(&mut self, sent: Moment) -> Option<Reply> {
        let ms = self.probe.rng.u64(..4000) >> self.probe.rng.u8(..6);
        self.probe.sleep(ms).await;
        let reply = self.cut_off.reply().await;
        let now = self.probe.now();
        self.probe.count("resends across a restart", now.crashes > sent.crashes);
        sent.is_remembered_at(now).then_some(reply)
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Change {
    Cancel,
    Rerun,
    Priority(i32),
    Pause(bool),
}

impl Change {
    fn request(self, id: &str) -> Request {
        match self {
            Self::Cancel => Request::Cancel(id.into()),
            Self::Rerun => Request::Rerun(id.into()),
            Self::Priority(priority) => Request::Prioritize(Target::Job(id.into()), priority),
            Self::Pause(paused) => Request::Pause(queue("undone"), paused),
        }
    }

    /// `None` if the job has been dropped.
    async fn is_in_force(self, id: &str, caller: &mut Caller) -> Option<bool> {
        Some(match self {
            Self::Cancel => caller.show(id).await?.state == State::Cancelled,
            Self::Rerun => caller.show(id).await?.state != State::Cancelled,
            Self::Priority(priority) => caller.show(id).await?.spec.priority == priority,
            Self::Pause(paused) => {
                let Reply::Stats(all) = caller.call(Request::Stats).await else { panic!() };
                all.iter().find(|it| it.queue == queue("undone"))?.paused == paused
            }
        })
    }
}

/// A change loses its reply, another client undoes it, and it is resent.
pub(super) async fn nothing_acts_twice(probe: Probe) {
    let (mut pair, mut round) = (Pair::new(probe), 0);
    while pair.goes_on().await {
        round += 1;
        let id = format!("undone-{round}");
        undo_and_resend(&mut pair, &id).await;
        pair.other.call(Request::Cancel(id)).await;
    }
}

async fn undo_and_resend(pair: &mut Pair, id: &str) -> Option<()> {
    let mut changes = pair.probe.rng.choice([
        [Change::Cancel, Change::Rerun],
        [Change::Priority(1), Change::Priority(2)],
        [Change::Pause(true), Change::Pause(false)],
    ])?;
    pair.probe.rng.shuffle(&mut changes);
    let [change, undo] = changes;
    pair.other.enqueue(vec![job("undone", id)]).await?;
    pair.other.call(undo.request(id)).await;
    undo.is_in_force(id, &mut pair.other).await?.then_some(())?;

    let sent = pair.probe.now();
    pair.cut_off.lose_reply_to(change.request(id)).await;
    let mut is_undone = false;
    for _ in 0..LOOKS {
        if change.is_in_force(id, &mut pair.other).await == Some(true) {
            is_undone = !matches!(pair.other.call(undo.request(id)).await, Reply::Refused(_));
            break;
        }
    }
    let reply = pair.resend(sent).await.filter(|_| is_undone)?;
    let stands = undo.is_in_force(id, &mut pair.other).await;
    assert_ne!(stands, Some(false), "a resent {change:?} acted twice on {id}");
    assert!(!matches!(reply, Reply::Refused(_)), "a resent {change:?} was refused: {reply:?}");
    pair.probe.count("undone requests resent", true);
    Some(())
}

/// An enqueue or a report loses its reply, its job finishes and is dropped, and it is resent.
pub(super) async fn outcomes_outlast_their_jobs(probe: Probe) {
    let (mut pair, mut round) = (Pair::new(probe), 0);
    while pair.goes_on().await {
        round += 1;
        let id = format!("dropped-{round}");
        match pair.probe.rng.bool() {
            true => resend_enqueue(&mut pair, &id).await,
            false => resend_report(&mut pair, &id).await,
        };
    }
}

/// Finishes other jobs until retention drops the finished job `id`. Says whether it did.
async fn push_out(Pair { probe, other, .. }: &mut Pair, id: &str) -> bool {
    if probe.view().purges {
        let expiring = |n| job("churn", &format!("{id}-{n}")).deadline(Duration::from_millis(1));
        other.enqueue((0..FEW_JOBS).map(expiring).collect()).await;
        probe.sleep(50).await;
    }
    other.show(id).await.is_none()
}

async fn resend_enqueue(pair: &mut Pair, id: &str) -> Option<()> {
    let sent = pair.probe.now();
    pair.cut_off.lose_reply_to(Request::Enqueue(Batch(vec![job("dropped", id)]))).await;
    let (mut has_run, mut is_dropped) = (false, false);
    for _ in 0..LOOKS {
        if let Some(lease) = pair.other.claim(claim("dropped", LONG_TTL).id(id)).await {
            has_run = matches!(pair.other.call(complete(lease)).await, Reply::Status(_));
            is_dropped = push_out(pair, id).await;
            break;
        }
    }
    let reply = pair.resend(sent).await.filter(|_| has_run)?;
    let is_first_outcome = matches!(&reply, Reply::Enqueued(receipts)
        if receipts.len() == 1 && receipts[0].id == id && receipts[0].outcome == EnqueuedAs::Created);
    assert!(is_first_outcome, "a resent enqueue did not get its first outcome: {reply:?}");
    let state = pair.other.show(id).await.map(|job| job.state);
    assert!(state.is_none_or(State::is_final), "a resent enqueue made {id} again");
    pair.probe.count("enqueues resent for a dropped job", is_dropped);
    Some(())
}

async fn resend_report(pair: &mut Pair, id: &str) -> Option<()> {
    pair.other.enqueue(vec![job("dropped", id)]).await?;
    let claimed = pair.probe.now();
    let lease = pair.cut_off.claim(claim("dropped", LONG_TTL).id(id)).await?;
    let sent = pair.probe.now();
    pair.cut_off.lose_reply_to(complete(lease)).await;
    let (mut has_ended, mut is_dropped) = (false, false);
    for _ in 0..LOOKS {
        // Nothing but that report can end the job.
        if pair.other.show(id).await.is_none_or(|job| job.state.is_final()) {
            (has_ended, is_dropped) = (true, push_out(pair, id).await);
            break;
        }
    }
    let reply = pair.resend(sent).await?;
    let may_be_late = !has_ended && pair.probe.now().crashes > claimed.crashes;
    let is_first_outcome = matches!(&reply, Reply::Status(job) if job.state == State::Completed)
        || (may_be_late && is_refused(&reply, RefusalKind::LeaseLost));
    assert!(is_first_outcome, "a resent report did not get its first outcome: {reply:?}");
    pair.probe.count("reports resent for a dropped job", is_dropped);
    Some(())
}
