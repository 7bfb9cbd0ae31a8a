//! A fuzzer's bytes, read as choices.

use std::time::Duration;

use fastrand::Rng;
use headrace_wire::{ChangeQuery, Lease, ListQuery, Reply, Request, Sample, Schedule};

use crate::core::Now;
use crate::policy::Policy;
use crate::sim::random_requests::RandomRequests;

pub(super) const START: Now = Now { wall_ms: 1_800_000_000_000, mono_ms: 0 };

/// Keeps few finished jobs, so that short inputs reach retention.
pub(super) fn policy() -> Policy {
    let mut tuning = *Policy::default().tuning();
    tuning.retention_jobs = 4;
    Policy::default().with_tuning(tuning)
}

pub(super) fn leases_in(reply: Reply) -> impl Iterator<Item = Lease> {
    let jobs = if let Reply::Claimed(jobs) = reply { jobs } else { Vec::new() };
    jobs.into_iter().map(|job| job.lease)
}

/// Past its end it reads as zeros.
pub(super) struct FuzzInput<'a>(pub &'a [u8]);

impl<'a> FuzzInput<'a> {
    pub(super) fn is_over(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn take(&mut self, len: usize) -> &'a [u8] {
        let taken;
        (taken, self.0) = self.0.split_at(len.min(self.0.len()));
        taken
    }

    pub(super) fn byte(&mut self) -> u8 {
        self.take(1).first().copied().unwrap_or(0)
    }

    /// Sixteen bits.
    pub(super) fn number(&mut self) -> u64 {
        u16::from_le_bytes([self.byte(), self.byte()]).into()
    }

    /// As many bytes as the first one says.
    pub(super) fn bytes(&mut self) -> &'a [u8] {
        let len = self.byte();
        self.take(len.into())
    }

    /// A well-formed request about a small world of jobs, so that two often meet.
    pub(super) fn request(&mut self, leases: &[Lease]) -> Request {
        let mut random = RandomRequests(Rng::with_seed(self.number()));
        let schedule = Schedule::default().name("tick").cron("*/5 * * * *");
        match random.0.u8(..64) {
            0 => Request::PutSchedule(Box::new(schedule.jobs(vec![random.job(), random.job()]))),
            1 => Request::DeleteSchedule(schedule.name),
            2 => Request::Changes(ChangeQuery::default().after(1).wait(Duration::from_secs(9))),
            3 => {
                Request::List(ListQuery::default().set(random.name("s", 4)).cursor(1).max(2).into())
            }
            4 => Request::Sample(Sample::default().worker(random.worker()).max(3).into()),
            5 => Request::Withdraw(random.0.u64(..16)),
            6 => Request::Show(random.id()),
            7 => Request::StillPending(vec![random.id()]),
            _ => random.request(leases),
        }
    }

    /// Moves both clocks by anything up to half an hour.
    pub(super) fn pass(&mut self, now: &mut Now) {
        let ms = u64::from(self.byte()).pow(3) / 9;
        (now.wall_ms, now.mono_ms) = (now.wall_ms + ms, now.mono_ms + ms);
    }

    /// Makes one change to `bytes`.
    pub(super) fn damage(&mut self, bytes: &mut Vec<u8>) {
        let (kind, at) = (self.byte(), self.number() as usize % (bytes.len() + 1));
        let end = bytes.len().min(at + usize::from(kind / 8));
        match kind % 8 {
            0..3 if at < bytes.len() => bytes[at] = self.byte(),
            3 => bytes[at..end].fill(self.byte()),
            4 => drop(bytes.splice(at..end, self.bytes().iter().copied())),
            5 => {
                let (copy, to) = (bytes[at..end].to_vec(), self.number() as usize);
                let to = to % (bytes.len() + 1);
                bytes.splice(to..to, copy);
            }
            // The largest number that the encoding has, in place of a small one.
            6 => drop(bytes.splice(at..bytes.len().min(at + 1), [253].into_iter().chain([255; 8]))),
            _ => bytes.truncate(at),
        }
    }
}
