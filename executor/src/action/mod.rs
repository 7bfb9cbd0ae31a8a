//! One attempt at an action, from its claim to its report.

mod backoff;
mod live;
mod outage;
mod partial;
mod plan;
mod response;
mod room;
mod settings;
mod upload;
mod usage;

use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use headrace_cas::job::ActionJob;
use headrace_cas::proto::reapi::ExecuteResponse;
use headrace_cas::{Cas, Digest, transfer_time};
use headrace_client::{Claimed, Client, LeaseGuard, Outcome, Report, Size, WorkerSpec};
use tokio::sync::watch;
use tokio::task::spawn_blocking;
use tokio::time::timeout;

use self::backoff::FaultStreak;
pub(crate) use self::plan::{CommandPlan, RootChoice, WorkerProtocol};
use self::response::Times;
use self::room::RoomWait;
pub use self::usage::ResourceUsage;
use crate::Config;
use crate::dispatch::Refill;
use crate::fault::{Fault, Result, blocking};
use crate::inputs::{Fetched, Inputs};
use crate::interrupt::{RaiseOnDrop, overdue};
use crate::root::Roots;
use crate::runner::persistent;
use crate::sandbox::{End, Finished, Logs, STOP_SIGNALS};
use crate::slot::{OccupiedSlot, RunOutcome};
use crate::workspace::Outputs;

/// How long after a command has died of a signal the daemon may learn of its own.
const STOP_SIGNAL_LAG: Duration = Duration::from_millis(200);

/// How far an executor is with stopping.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Stage {
    Serving,
    Draining,
    /// Running actions are killed and handed back.
    Evicting,
}

/// What every attempt needs.
pub(crate) struct ActionRunner {
    pub(crate) client: Client,
    pub(crate) cas: Cas,
    pub(crate) gateway: crate::dispatch::GatewayMonitor,
    pub(crate) inputs: Inputs,
    pub(crate) roots: Roots,
    pub(crate) meter: crate::Meter,
    pub(crate) spec: WorkerSpec,
    pub(crate) config: Config,
    pub(crate) stage: watch::Receiver<Stage>,
    pub(crate) faults: FaultStreak,
}

impl ActionRunner {
    pub(crate) async fn run_attempt(
        self: Arc<Self>,
        job: Claimed,
        place: OccupiedSlot,
        refill: Option<Refill>,
    ) {
        let lease = self.client.hold(&job);
        let id = &job.lease.id;
        let began = self.meter.begin();
        let logs = Arc::new(place.new_logs());
        let attempt = async {
            let mark = self.gateway.mark();
            match self.attempt(&job, &lease, &place, &logs).await {
                Ok(report) => report,
                Err(cause) => self.spoiled(&job, mark, cause).await,
            }
        };
        let report = tokio::select! {
            biased;
            loss = lease.lost() => {
                tracing::warn!(job = id, %loss, "stopping an action whose lease is lost");
                None
            }
            () = self.reached(Stage::Evicting) => Some(handed_back()),
            report = attempt => Some(report),
        };
        let outcome = report.as_ref().map(|report| report.outcome);
        self.meter.end(began, outcome);
        if matches!(outcome, None | Some(Outcome::Retry)) {
            self.keep_output(&job, &place, &logs, outcome.is_none()).await;
        }
        let completed = outcome == Some(Outcome::Complete);
        if completed {
            self.faults.end();
        }
        let reported = match (report, refill.filter(|refill| completed && refill.is_wanted())) {
            (Some(report), Some(refill)) => refill.report(lease, report, place).await,
            (Some(report), None) => {
                tokio::join!(lease.report(report), self.free_slot(place, outcome)).0
            }
            (None, _) => return self.free_slot(place, outcome).await,
        };
        if let Err(error) = reported {
            tracing::warn!(job = id, %error, "the action's report was not accepted");
        }
    }

    async fn free_slot(&self, place: OccupiedSlot, outcome: Option<Outcome>) {
        if outcome == Some(Outcome::Complete) {
            let _ = spawn_blocking(move || place.leave_and_scrub(drop)).await;
            return;
        }
        // This also waits for the death of a command that was interrupted.
        let slot = place.slot.clone();
        let _ = spawn_blocking(move || slot.lock().scrub()).await;
        if matches!(outcome, Some(Outcome::Retry | Outcome::Release)) {
            tokio::select! {
                () = self.faults.back_off() => {}
                () = self.reached(Stage::Draining) => {}
            }
        }
    }

    /// Brings an action's inputs into the cache.
    pub(crate) async fn fetch_inputs(
        &self,
        action: &ActionJob,
        may_mount: bool,
    ) -> Result<Fetched> {
        let (phase, limit) = ("fetching the inputs", self.config.phase_timeout);
        let mut fetch =
            pin!(self.unless_cut_off(phase, self.inputs.fetch(action.input_root, may_mount)));
        loop {
            match timeout(limit, &mut fetch).await {
                Ok(fetched) => return fetched,
                // Those have deadlines of their own, and other downloads queue behind them.
                Err(_) if self.inputs.has_streamed_within(limit) => {}
                Err(_) => return Err(overdue(phase, limit).into()),
            }
        }
    }

    /// An error is a fault of the service.
    async fn attempt(
        &self,
        job: &Claimed,
        lease: &LeaseGuard,
        place: &OccupiedSlot,
        logs: &Arc<Logs>,
    ) -> Result<Report, String> {
        // Perhaps a newer executor can read it.
        let action = ActionJob::decode(&job.payload).map_err(|error| error.to_string())?;
        self.check_store(action.action).await?;
        let (response, finished) = match self.execute(&action, job, lease, place, logs).await {
            Ok(executed) => executed,
            Err(Fault::Action(status)) => {
                (response::response(None, Some(status)), Finished::default())
            }
            Err(Fault::Service(cause)) => return Err(cause),
        };
        if self.was_stopped_with_us(&finished).await {
            return Ok(handed_back());
        }
        self.check_store(action.action).await?;
        let report = match &response.status {
            Some(status) => Report::default().outcome(Outcome::Fail).reason(&*status.message),
            None if finished.exit_code == 0 => Report::default().used(usage::for_engine(&finished)),
            // A command that failed early says little about the size of one that will not.
            None => Report::default().used(Size::default()),
        };
        let publish = async {
            match self.room_wait().repeat(|| action.publish(&self.cas, response.clone())).await {
                Ok(result) => Ok(report.result(result)),
                // A status alone takes no room in the store.
                Err(headrace_cas::Error::Full(cause)) => {
                    let status = room::no_room(&cause);
                    let report = Report::default().outcome(Outcome::Fail).reason(&*status.message);
                    let failure = response::response(None, Some(status));
                    Ok(report.result(action.publish(&self.cas, failure).await?))
                }
                Err(error) => Err(Fault::Service(error.to_string())),
            }
        };
        self.within("storing the result", publish).await.map_err(|fault| match fault {
            Fault::Service(cause) => cause,
            Fault::Action(status) => status.message,
        })
    }

    async fn execute(
        &self,
        action: &ActionJob,
        job: &Claimed,
        lease: &LeaseGuard,
        place: &OccupiedSlot,
        logs: &Arc<Logs>,
    ) -> Result<(ExecuteResponse, Finished)> {
        let claimed = SystemTime::now();
        let mut plan = self.plan(action, job).await?;
        if plan.worker.is_some() && !persistent::could_serve(&plan, &self.config.persistent_workers)
        {
            plan.worker = None;
        }
        // The folder of a persistent worker changes while it runs, which a mounted layer may not.
        let (root, inputs) = tokio::try_join!(
            self.within("fetching the image", self.roots.resolve(&plan)),
            self.fetch_inputs(action, plan.worker.is_none())
        )?;
        root.complete_environment(&mut plan.run);
        let (plan, root) = (Arc::new(plan), Arc::new(root));

        // Held until the outputs are uploaded, and no longer: the action that this one's report
        // sets off should find them idle.
        let _layers = inputs.layers.clone();
        let interrupt = RaiseOnDrop::new()?;
        let function = action.action.function();
        let shared = (place.slot.clone(), plan.clone(), logs.clone(), interrupt.0.clone());
        let run = blocking(move || {
            let (slot, plan, logs, interrupt) = shared;
            let RunOutcome { started, ended, finished, outputs } =
                slot.lock().run(&plan, &root, inputs, &logs, &interrupt)?;
            let (mut outputs, fault) = match outputs {
                Ok(outputs) => (outputs, None),
                Err(Fault::Action(status)) => (Outputs::default(), Some(status)),
                Err(fault) => return Err(fault),
            };
            let [stdout, stderr] = logs.0.each_ref().map(|log| {
                upload::add_log(&mut outputs.blobs, &log.lock(), function).map(|it| it.to_proto())
            });
            (outputs.result.stdout_digest, outputs.result.stderr_digest) =
                (Some(stdout?), Some(stderr?));
            Ok((started, ended, finished, outputs, fault))
        });
        let (started, ended, finished, Outputs { mut result, blobs }, fault) = tokio::select! {
            biased;
            ran = run => ran?,
            never = live::relay(&self.cas, logs, lease) => match never {},
        };

        let status = response::breach(&finished, &plan)?.or(fault);
        // Large outputs get the time that a slow bucket needs. A transfer that stalls ends sooner.
        let extra = transfer_time(blobs.keys().map(Digest::size_bytes).sum());
        let upload = upload::upload(&self.cas, &place.slot, blobs, self.room_wait());
        self.within_and(extra, "uploading the outputs", upload).await?;
        if !plan.has_output_paths {
            result.output_symlinks.clear();
        }
        let times = Times { queued: action.queued_at, claimed, started, ended };
        result.exit_code = finished.exit_code;
        result.execution_metadata = Some(response::metadata(&self.spec.name, &times, &finished));
        Ok((response::response(Some(result), status), finished))
    }

    /// A service manager may signal every process of a service at once, and how a command ended
    /// of that is no result.
    async fn was_stopped_with_us(&self, finished: &Finished) -> bool {
        // A timeout sends one of those signals itself.
        let died_of_one =
            finished.end == End::Exited && STOP_SIGNALS.contains(&(finished.exit_code - 128));
        (finished.saw_stop_signal || died_of_one)
            && timeout(STOP_SIGNAL_LAG, self.reached(Stage::Draining)).await.is_ok()
    }

    fn room_wait(&self) -> RoomWait {
        RoomWait::within(self.config.phase_timeout)
    }

    async fn reached(&self, stage: Stage) {
        let _ = self.stage.clone().wait_for(|now| *now >= stage).await;
    }

    async fn within<T>(&self, phase: &str, work: impl Future<Output = Result<T>>) -> Result<T> {
        self.within_and(Duration::ZERO, phase, work).await
    }

    async fn within_and<T>(
        &self,
        extra: Duration,
        phase: &str,
        work: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        let limit = self.config.phase_timeout.saturating_add(extra);
        let work = self.unless_cut_off(phase, work);
        timeout(limit, work).await.unwrap_or_else(|_| Err(overdue(phase, limit).into()))
    }
}

fn handed_back() -> Report {
    Report::default().outcome(Outcome::Shutdown).reason("the executor is stopping")
}
