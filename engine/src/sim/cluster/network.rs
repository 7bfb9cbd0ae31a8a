//! The network between the nodes. It does worse than TCP would, as Raft must not mind.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;

use fastrand::Rng;
use headrace_wire::frame::PREFIX_BYTES;

use crate::cluster::{Outgoing, Packet};
use crate::sim::workload::some_rate;

pub(super) fn address_of(node: u16) -> String {
    format!("host{node}:1")
}

/// A frame, and the versions that its sender offers in a handshake.
type Sent = (Vec<u8>, RangeInclusive<u32>);

#[derive(Default)]
pub(super) struct PeerNetwork {
    /// By receiver, time of arrival and serial number.
    travelling: BTreeMap<(u16, u64, u64), Sent>,
    /// Directions, from and to, in which nothing arrives.
    pub cuts: BTreeSet<(u16, u16)>,
    loss: f64,
    repetition: f64,
    /// That a packet takes up to seconds.
    straggling: f64,
    pub sent: u64,
    pub sent_bytes: usize,
    pub snapshots: u64,
}

impl PeerNetwork {
    pub(super) fn new(rng: &mut Rng) -> Self {
        let [loss, repetition, straggling] = [0.1, 0.1, 0.03].map(|most| some_rate(rng, most));
        Self { loss, repetition, straggling, ..Self::default() }
    }

    pub(super) fn stop_faults(&mut self) {
        self.cuts.clear();
        (self.loss, self.repetition, self.straggling) = (0.0, 0.0, 0.0);
    }

    /// Returns the number of a transfer, which has then ended.
    pub(super) fn send(
        &mut self,
        from: u16,
        versions: &RangeInclusive<u32>,
        it: Outgoing,
        now_ms: u64,
        rng: &mut Rng,
    ) -> Option<u64> {
        let (Outgoing::Packet { address, .. } | Outgoing::Transfer { address, .. }) = &it;
        let to = address["host".len()..address.len() - 2].parse().unwrap();
        let mut due_ms = now_ms;
        let mut launch = |packet: Packet| {
            let mut bytes = Vec::new();
            packet.write(&mut bytes);
            let copies = 1 + usize::from(rng.f64() < self.repetition);
            for _ in 0..copies {
                self.sent += 1;
                self.sent_bytes += bytes.len();
                let most_ms = if rng.f64() < self.straggling { 3000 } else { 4 };
                due_ms += rng.u64(..most_ms);
                if !self.cuts.contains(&(from, to)) && rng.f64() >= self.loss {
                    self.travelling
                        .insert((to, due_ms, self.sent), (bytes.clone(), versions.clone()));
                }
            }
            Ok(())
        };
        match it {
            Outgoing::Packet { packet, .. } => launch(packet).map(|()| None).unwrap(),
            Outgoing::Transfer { transfer, .. } => {
                let number = transfer.number;
                transfer.stream(launch).unwrap();
                self.snapshots += 1;
                Some(number)
            }
        }
    }

    /// Each packet with its sender's version, less those for which the handshake would have failed.
    pub(super) fn arrivals(&mut self, to: u16, version: u32, now_ms: u64) -> Vec<(Packet, u32)> {
        let due = self.travelling.extract_if((to, 0, 0)..(to, now_ms + 1, 0), |_, _| true);
        due.filter(|(_, (_, offered))| *offered.start() <= version)
            .map(|(_, (bytes, it))| (Packet::read(&bytes[PREFIX_BYTES..]).unwrap(), *it.end()))
            .collect()
    }
}
