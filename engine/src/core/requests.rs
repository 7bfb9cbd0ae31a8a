//! From a request to its command and its reply.

use headrace_wire::view::{Frame, Jobs, RequestView, Rule};
use headrace_wire::{Refusal, RefusalKind, Reply, Request};

use super::command::{Call, check_ownership, list_sets, set_info, set_named};
use super::scheduler::VISITS_PER_STEP;
use super::sessions::{ConnId, Replies, ReplyTo, Sessions};
use super::{Core, Txn};

/// What a request counts as that looks at up to a thousand workers, or at all there is of something.
const LOOK_UP_STEPS: usize = 8;
const LISTING_STEPS: usize = 1024;

impl Core {
    /// Starts to bring what a request will need into the cache. Call it one request ahead.
    #[inline]
    pub(crate) fn prefetch(&self, request: &RequestView<'_>) {
        if let RequestView::Enqueue(Jobs::Ready(jobs)) = request
            && let Some(job) = jobs.first()
        {
            self.scheduler.keys.prefetch(job.id, job.rules.text(Rule::Unique));
        }
    }

    /// Decides a request. Returns how many steps that took, each about as long as one enqueue.
    ///
    /// A connection's requests come in runs, and [`Self::end_run`] must follow each run.
    pub(crate) fn handle(
        &mut self,
        conn: ConnId,
        frame: Frame<'_>,
        out: &mut dyn Replies,
    ) -> usize {
        let (mut tx, sessions) = self.parts();
        let (reply_to, resent_after) = (ReplyTo { conn, request: frame.id }, frame.resent_after);
        let Some(client) = sessions.client_mut(conn) else { return 1 };
        (tx.scheduler.steps, tx.scheduler.matcher.visits) = (0, 0);
        let outcome = match frame.request {
            RequestView::Enqueue(jobs) => {
                client.enqueue(&mut tx, reply_to, resent_after, jobs, out)
            }
            RequestView::Claim(claim) => {
                sessions.claim(&mut tx, reply_to, resent_after, claim, out)
            }
            RequestView::Report(report) => {
                let standing = client.report(&mut tx, frame.id, resent_after, &report);
                standing.map(|it| it.write(tx.state(), report.lease.id, reply_to, out))
            }
            RequestView::Renew(renew) => {
                let standing = client.renew(&mut tx, frame.id, &renew);
                standing.map(|it| it.write(tx.state(), renew.lease.id, reply_to, out))
            }
            RequestView::Work(work) => sessions.work(&mut tx, reply_to, resent_after, &work, out),
            RequestView::Other(request) => {
                handle_other(&mut tx, sessions, reply_to, resent_after, *request, out)
            }
        };
        if let Err(refusal) = outcome {
            reply_to.send(tx.state(), Reply::Refused(refusal), out);
        }
        tx.follow_up_request(sessions, out);
        tx.scheduler.steps.max(1) + tx.scheduler.matcher.visits / VISITS_PER_STEP
    }

    /// Logs which requests the run has decided, and answers those who wait for its changes.
    pub(crate) fn end_run(&mut self, conn: ConnId, out: &mut dyn Replies) {
        let (mut tx, sessions) = self.parts();
        if let Some(client) = sessions.client_mut(conn) {
            client.log_decided(&mut tx);
        }
        sessions.publish_changes(&mut tx, out);
    }
}

fn handle_other(
    tx: &mut Txn<'_>,
    sessions: &mut Sessions,
    reply_to: ReplyTo,
    resent_after: Option<u64>,
    request: Request,
    out: &mut dyn Replies,
) -> Result<(), Refusal> {
    let Some(client) = sessions.client_mut(reply_to.conn) else { return Ok(()) };
    let reply = if is_change(&request) {
        client.once(tx, reply_to.request, resent_after, |tx, call| change(tx, call, request))
    } else {
        client.see(tx, reply_to.request);
        tx.scheduler.steps += steps_of(&request);
        match read(tx, sessions, reply_to, request, out)? {
            Some(reply) => reply,
            None => return Ok(()),
        }
    };
    reply_to.send(tx.state(), reply, out);
    Ok(())
}

/// Whether a second copy of the request could undo what has happened since the first.
fn is_change(request: &Request) -> bool {
    match request {
        Request::Migrate(migrate) => !migrate.dry_run,
        _ => matches!(
            request,
            Request::Cancel(_)
                | Request::Rerun(_)
                | Request::Force(_)
                | Request::Prioritize(..)
                | Request::CancelSet(_)
                | Request::SealSet(_)
                | Request::Pause(..)
                | Request::Quarantine(..)
                | Request::PutSchedule(_)
                | Request::DeleteSchedule(_)
        ),
    }
}

/// What a request that commits nothing counts as.
fn steps_of(request: &Request) -> usize {
    match request {
        Request::Ping | Request::Withdraw(_) | Request::Heartbeat(_) | Request::Offers(_) => 1,
        Request::Show(_) | Request::Watch(_) | Request::ShowSet(_) => LOOK_UP_STEPS,
        Request::StillPending(ids) => ids.len() / 4,
        _ => LISTING_STEPS,
    }
}

fn change(tx: &mut Txn<'_>, call: Call<'_>, request: Request) -> Result<Reply, Refusal> {
    check_ownership(tx.view(), call, &request)?;
    Ok(match request {
        Request::Cancel(id) => Reply::Status(tx.cancel(&id)?),
        Request::Rerun(id) => Reply::Status(tx.rerun(call, &id)?),
        Request::Force(id) => Reply::Status(tx.force(&id)?),
        Request::Prioritize(target, priority) => tx.prioritize(&target, priority)?,
        Request::CancelSet(name) => Reply::Set(tx.cancel_set(&name)?),
        Request::SealSet(name) => Reply::Set(tx.seal_set(&name)?),
        Request::Pause(queue, paused) => Reply::Stats(vec![tx.pause(queue, paused)?]),
        Request::Quarantine(worker, on) => tx.quarantine(worker, on).map(|()| Reply::Done)?,
        Request::PutSchedule(new) => Reply::Schedules(vec![tx.put_schedule(call, *new)?]),
        Request::DeleteSchedule(name) => tx.delete_schedule(call, name).map(|()| Reply::Done)?,
        Request::Migrate(migrate) => Reply::Migrated(tx.migrate(&migrate)),
        _ => return Err(unsupported()),
    })
}

/// Gives `None` for a request that waits.
fn read(
    tx: &mut Txn<'_>,
    sessions: &mut Sessions,
    reply_to: ReplyTo,
    request: Request,
    out: &mut dyn Replies,
) -> Result<Option<Reply>, Refusal> {
    let view = tx.view();
    Ok(Some(match request {
        Request::Ping => Reply::Done,
        Request::Show(id) => Reply::Job(Box::new(view.info(view.slot_of(&id)?))),
        Request::Stats => Reply::Stats(view.stats()),
        Request::StillPending(ids) => Reply::Ids(view.still_pending(ids)?),
        Request::Workers => Reply::Workers(view.list_workers()),
        Request::List(query) => Reply::Page(view.list(&query)),
        Request::ListSets(cursor) => Reply::Sets(list_sets(view, cursor)),
        Request::ShowSet(name) => Reply::Set(set_info(view.state, set_named(view.state, &name)?)),
        Request::Schedules => Reply::Schedules(view.list_schedules()),
        Request::Migrate(dry_run) => Reply::Migrated(tx.migrate(&dry_run)),
        Request::Heartbeat(worker) => {
            sessions.identify(tx, reply_to, *worker).map(|_| Reply::Done)?
        }
        Request::Sample(sample) => {
            let claimant = sessions.identify(tx, reply_to, sample.worker)?;
            Reply::Offers(tx.sample(claimant, sample.max))
        }
        Request::Watch(id) => sessions.watch(tx, reply_to, &id)?,
        Request::Offers(worker) => sessions.open_offers(tx, reply_to, *worker)?,
        Request::Changes(query) => return sessions.changes(tx, reply_to, query, out),
        Request::Withdraw(request) => {
            sessions.end_request(tx, ReplyTo { request, ..reply_to }, out);
            Reply::Done
        }
        _ => return Err(unsupported()),
    }))
}

fn unsupported() -> Refusal {
    Refusal::new(RefusalKind::Unsupported, "this engine cannot do that")
}
