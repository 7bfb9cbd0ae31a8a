//! Passing a running command's output to those who follow it.

use std::convert::Infallible;
use std::sync::Arc;

use headrace_cas::Cas;
use headrace_cas::job::{LIVE_INTERVAL, LiveOutput, Stream};
use headrace_client::LeaseGuard;

use crate::fault::{Result, blocking};
use crate::sandbox::Logs;

const MAX_STEP_BYTES: u64 = 1 << 20;
const STREAMS: [Stream; 2] = [Stream::Stdout, Stream::Stderr];

/// Runs until dropped. A failure here never fails the action: the result has all the output.
pub(super) async fn relay(cas: &Cas, logs: &Arc<Logs>, lease: &LeaseGuard) -> Infallible {
    tokio::time::sleep(LIVE_INTERVAL).await;
    let mut live = LiveOutput::new(cas.clone(), &lease.lease().id);
    loop {
        if let Err(fault) = step(&mut live, logs, lease).await {
            tracing::debug!(job = lease.lease().id, ?fault, "cannot send live output");
        }
        tokio::time::sleep(LIVE_INTERVAL).await;
    }
}

async fn step(live: &mut LiveOutput, logs: &Arc<Logs>, lease: &LeaseGuard) -> Result<()> {
    for (index, stream) in STREAMS.into_iter().enumerate() {
        let offset = live.sent_bytes(stream);
        // A log that is locked is being written to, perhaps on a slow disk.
        let has_more = logs.0[index].try_lock().is_none_or(|log| log.len_bytes() > offset);
        if has_more && live.is_followed().await? {
            let logs = logs.clone();
            let data = blocking(move || Ok(logs.0[index].lock().read(offset, MAX_STEP_BYTES)?));
            live.append(stream, &data.await?).await?;
            let _ = lease.progress(live.progress());
        }
    }
    Ok(())
}
