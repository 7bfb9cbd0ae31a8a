//! A lease whose worker keeps renewing outlasts a pause of the engine and a slow sync.

use std::time::Duration;

use headrace_wire::{Renew, Reply, Request};

use super::Probe;
use super::caller::{Caller, claim, complete, job};

const TTL: Duration = Duration::from_secs(2);
const RENEW_MS: u64 = 300;

/// Like a real worker, it sends a renewal only once the last one has been answered.
pub(super) async fn keeps_its_lease(mut probe: Probe) {
    let mut worker = Caller::new(&mut probe);
    for round in 0.. {
        probe.sleep(200).await;
        if probe.view().is_ending {
            return;
        }
        let id = format!("long-{round}");
        if worker.enqueue(vec![job("long", &id)]).await.is_none() {
            continue;
        }
        let claimed = probe.now();
        let Some(lease) = worker.claim(claim("long", TTL).id(id)).await else { continue };
        // The sending of the last request that gave the lease a new term.
        let mut term = claimed;
        // After a restart or a failover, a lease has only its grace.
        while !probe.view().is_ending && probe.now().crashes == claimed.crashes {
            probe.sleep(RENEW_MS).await;
            let sent = probe.now();
            let reply = worker.call(Request::Renew(Renew::default().lease(lease.clone()))).await;
            let now = probe.now();
            if !matches!(reply, Reply::Status(_)) {
                // The start of each stall counts, as the engine cannot tell it from a quiet spell.
                let is_excused = now.crashes > claimed.crashes || now.stalls > term.stalls + 1;
                assert!(is_excused, "a lease that was kept renewed is lost: {term:?} {reply:?}");
                break;
            }
            let outlasted = u128::from(now.ms - term.ms) > TTL.as_millis();
            probe.count("leases kept through a stall", outlasted && now.crashes == term.crashes);
            term = sent;
        }
        worker.call(complete(lease)).await;
    }
}
