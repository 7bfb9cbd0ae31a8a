//! Group commit: the writes that arrive while a pack is on its way share the next one.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};

use super::log::Log;
use super::pack::{self, Entry, MAX_ENTRIES, MAX_VALUE_BYTES};
use crate::Result;
use crate::store::disk::Name;
use crate::store::single_flight::{copy_of, stopping};

/// So many packs are written at once however little they hold, and so many if they are full.
const EAGER_WRITERS: usize = 2;
const MAX_WRITERS: usize = 8;
/// For all that waits or is on its way. Writing makes one more copy of it.
const QUEUE_BYTES: usize = 16 << 20;
/// Roughly what a record takes besides its value.
const RECORD_BYTES: usize = 256;

/// An entry, with its value if it is packed.
pub(super) type Record = (Name, Entry, Bytes);

#[derive(Debug)]
pub(super) struct Packer {
    log: Arc<Log>,
    queue: Mutex<Queue>,
    room: Arc<Semaphore>,
}

#[derive(Debug, Default)]
struct Queue {
    waiting: VecDeque<Write>,
    size: Size,
    writers: usize,
}

/// No more than fits in a pack.
#[derive(Debug)]
struct Write {
    records: Vec<Record>,
    size: Size,
    done: oneshot::Sender<Result<()>>,
    _room: OwnedSemaphorePermit,
}

/// How much of a pack some records take.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Size {
    entries: usize,
    bytes: usize,
}

impl Size {
    fn plus(self, other: Self) -> Self {
        Self { entries: self.entries + other.entries, bytes: self.bytes + other.bytes }
    }

    fn fits(self) -> bool {
        self.entries <= MAX_ENTRIES && self.bytes <= MAX_VALUE_BYTES
    }

    /// Cuts `items` into runs that each fit in a pack.
    pub(super) fn split<T>(items: Vec<T>, bytes: impl Fn(&T) -> usize) -> Vec<(Vec<T>, Self)> {
        let mut runs: Vec<(Vec<T>, Self)> = Vec::new();
        for item in items {
            let more = Self { entries: 1, bytes: bytes(&item) };
            match runs.last_mut() {
                Some((run, size)) if size.plus(more).fits() => {
                    run.push(item);
                    *size = size.plus(more);
                }
                _ => runs.push((vec![item], more)),
            }
        }
        runs
    }
}

impl Packer {
    pub(super) fn new(log: Arc<Log>) -> Self {
        Self { log, queue: Mutex::default(), room: Semaphore::new(QUEUE_BYTES).into() }
    }

    /// Puts the records in the log. What has been queued is written even if the caller gives up.
    pub(super) async fn commit(self: &Arc<Self>, records: Vec<Record>) -> Result<()> {
        let mut outcomes = Vec::new();
        for (records, size) in Size::split(records, |(_, _, value)| value.len()) {
            let bytes = size.bytes + size.entries * RECORD_BYTES;
            let room = self.room.clone().acquire_many_owned(bytes as u32).await;
            let (done, outcome) = oneshot::channel();
            self.push(Write { records, size, done, _room: room.map_err(|_| stopping())? });
            outcomes.push(outcome);
        }
        for outcome in outcomes {
            outcome.await.map_err(|_| stopping())??;
        }
        Ok(())
    }

    fn push(self: &Arc<Self>, write: Write) {
        let mut queue = self.queue.lock();
        queue.size = queue.size.plus(write.size);
        queue.waiting.push_back(write);
        if queue.writers < if queue.size.fits() { EAGER_WRITERS } else { MAX_WRITERS } {
            queue.writers += 1;
            tokio::spawn(self.clone().write_packs());
        }
    }

    /// As many writes as fit in a pack. With none left, the writer is no longer counted.
    fn take(&self) -> Option<Vec<Write>> {
        let (mut queue, mut size, mut writes) = (self.queue.lock(), Size::default(), Vec::new());
        while let Some(write) = queue.waiting.pop_front_if(|it| size.plus(it.size).fits()) {
            size = size.plus(write.size);
            writes.push(write);
        }
        queue.size.entries -= size.entries;
        queue.size.bytes -= size.bytes;
        queue.writers -= usize::from(writes.is_empty());
        Some(writes).filter(|it| !it.is_empty())
    }

    async fn write_packs(self: Arc<Self>) {
        while let Some(writes) = self.take() {
            let records = || writes.iter().flat_map(|write| &write.records);
            let index = pack::write_index(records().map(|(name, entry, _)| (*name, *entry)));
            let values = records().map(|(_, _, value)| &value[..]).collect::<Vec<_>>().concat();
            let entries = records().count() as u16;
            let outcome = self.log.append(entries, index, values.into()).await;
            for write in writes {
                _ = write.done.send(outcome.as_ref().copied().map_err(copy_of));
            }
        }
    }
}
