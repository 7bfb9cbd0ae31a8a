//! Keeping the output of an attempt that ends without a response, in case it was the job's last.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use headrace_cas::job::ActionJob;
use headrace_cas::proto::reapi::ActionResult;
use headrace_client::Claimed;
use tokio::time::timeout;

use super::room::RoomWait;
use super::{ActionRunner, upload};
use crate::fault::{Fault, blocking};
use crate::sandbox::Logs;
use crate::slot::OccupiedSlot;

/// The store may be the very reason why the attempt failed.
const KEEP_TIMEOUT: Duration = Duration::from_secs(2);

impl ActionRunner {
    /// A gateway waits for the output of a job that is cancelled, so for a `lost` lease even none
    /// is worth storing.
    pub(super) async fn keep_output(
        &self,
        job: &Claimed,
        place: &OccupiedSlot,
        logs: &Arc<Logs>,
        lost: bool,
    ) {
        let keep = async {
            let action = ActionJob::decode(&job.payload)?;
            let (slot, logs, function) =
                (place.slot.clone(), logs.clone(), action.action.function());
            let (blobs, digests) = blocking(move || {
                // The slot is locked until the command is dead, and its logs are whole.
                drop(slot.lock());
                let mut blobs = HashMap::new();
                let [stdout, stderr] =
                    logs.0.each_ref().map(|log| upload::add_log(&mut blobs, &log.lock(), function));
                Ok((blobs, [stdout?, stderr?]))
            })
            .await?;
            if lost || digests.iter().any(|digest| digest.size_bytes() > 0) {
                upload::upload(&self.cas, &place.slot, blobs, RoomWait::NONE).await?;
                let [stdout_digest, stderr_digest] = digests.map(|digest| Some(digest.to_proto()));
                let output = ActionResult { stdout_digest, stderr_digest, ..Default::default() };
                action.keep_output(&self.cas, &job.lease, output).await?;
            }
            Ok::<_, Fault>(())
        };
        let kept = timeout(KEEP_TIMEOUT, keep).await;
        if !matches!(kept, Ok(Ok(()))) {
            tracing::debug!(job = job.lease.id, ?kept, "cannot keep an attempt's output");
        }
    }
}
