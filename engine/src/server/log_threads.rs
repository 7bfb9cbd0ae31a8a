//! The threads that touch the disk: one for the log, and two for chores, so that a long snapshot
//! never holds up the next segment.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError, mpsc};
use std::thread::{self, JoinHandle};

use crossbeam_channel::{Sender, unbounded};

use super::Error;
use super::handle::{Mailbox, Notice};
use crate::storage::{Chore, Folder, Order, Report, StorageError, Writer};

const CHORE_THREADS: usize = 2;

/// The writer, used by the log thread or, while that is idle, by the loop.
struct Desk {
    /// Gone for good once it has failed.
    writer: Mutex<Option<Box<Writer>>>,
    chores: Sender<Chore>,
}

impl Desk {
    fn run(
        &self,
        orders: impl Iterator<Item = Order>,
        report: impl FnMut(Report),
    ) -> Result<(), StorageError> {
        let mut slot = self.writer.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(writer) = slot.take() {
            *slot = Some(writer.run(orders, |chore| drop(self.chores.send(chore)), report)?);
        }
        Ok(())
    }
}

/// Tells the loop when the log thread ends, however it does.
struct Farewell(Mailbox);

impl Drop for Farewell {
    fn drop(&mut self) {
        self.0.post(Notice::LogEnded);
    }
}

/// The channels need no bound of their own: the journal limits what is in flight.
pub(super) struct LogThreads {
    desk: Arc<Desk>,
    /// Not crossbeam's channel, whose receiver yields before it sleeps. A thread that has yielded
    /// waits out another's time slice, where one that is woken takes the core.
    orders: mpsc::Sender<Order>,
    log_thread: JoinHandle<Result<(), StorageError>>,
    chore_threads: Vec<JoinHandle<()>>,
    stop_chores: Arc<AtomicBool>,
}

impl LogThreads {
    pub(super) fn start(folder: &Folder, writer: Writer, mailbox: &Mailbox) -> io::Result<Self> {
        let (chores, waiting_chores) = unbounded::<Chore>();
        let stop_chores = Arc::new(AtomicBool::new(false));
        let spawn_chore_thread = |_| {
            let (folder, mailbox) = (folder.clone(), mailbox.clone());
            let (chores, stop) = (waiting_chores.clone(), stop_chores.clone());
            thread::Builder::new().name("engine-chores".into()).spawn(move || {
                for chore in chores {
                    mailbox.post(Notice::Report(chore.run(&folder, &stop)));
                }
            })
        };
        let chore_threads = (0..CHORE_THREADS).map(spawn_chore_thread).collect::<Result<_, _>>()?;

        let desk = Arc::new(Desk { writer: Mutex::new(Some(Box::new(writer))), chores });
        let (orders, waiting_orders) = mpsc::channel();
        let (its_desk, farewell) = (desk.clone(), Farewell(mailbox.clone()));
        let log_thread = thread::Builder::new()
            .name("engine-log".into())
            .spawn(move || write_log(&its_desk, &waiting_orders, &farewell))?;
        Ok(Self { desk, orders, log_thread, chore_threads, stop_chores })
    }

    /// Queues an order. If the log thread has ended, a notice says so.
    pub(super) fn submit(&self, order: Order) {
        let _ = self.orders.send(order);
    }

    /// Carries out orders on this thread. The log thread must have none.
    pub(super) fn run_here(
        &self,
        orders: impl Iterator<Item = Order>,
        reports: &mut Vec<Report>,
    ) -> Result<(), StorageError> {
        self.desk.run(orders, |report| reports.push(report))
    }

    /// Finishes the queued orders, closes the log, and waits for every thread.
    pub(super) fn close(self) -> Result<(), Error> {
        self.stop_chores.store(true, Relaxed);
        drop(self.orders);
        let written = self.log_thread.join();
        let writer = self.desk.writer.lock().unwrap_or_else(PoisonError::into_inner).take();
        let closed = writer.map_or(Ok(()), Writer::close);
        drop(self.desk);
        let panics =
            self.chore_threads.into_iter().filter_map(|thread| thread.join().err()).count();
        written.ok().filter(|_| panics == 0).ok_or(Error::Panicked)?.and(closed)?;
        Ok(())
    }
}

/// Whatever queued up during one sync shares the next.
fn write_log(
    desk: &Desk,
    orders: &mpsc::Receiver<Order>,
    to: &Farewell,
) -> Result<(), StorageError> {
    #[cfg(target_os = "linux")]
    ask_for_short_slices();
    for first in orders {
        let group = [first].into_iter().chain(orders.try_iter());
        desk.run(group, |report| to.0.post(Notice::Report(report)))?;
    }
    Ok(())
}

/// This thread runs for microseconds between waits for the disk, and every reply waits for it.
/// From Linux 6.12 a short time slice lets it take a busy core as it wakes, for no larger share.
#[cfg(target_os = "linux")]
fn ask_for_short_slices() {
    const SLICE_NS: u64 = 100_000;
    const THIS_THREAD: libc::c_long = 0;
    const NO_FLAGS: libc::c_long = 0;
    // SAFETY: the struct is plain data, and each call gets it with its true size. A refusal of
    // either leaves the thread as it was.
    unsafe {
        let mut settings: libc::sched_attr = std::mem::zeroed();
        let (place, size) = (&raw mut settings, size_of::<libc::sched_attr>());
        if libc::syscall(libc::SYS_sched_getattr, THIS_THREAD, place, size, NO_FLAGS) == 0
            && settings.sched_policy == libc::SCHED_OTHER as u32
        {
            settings.sched_runtime = SLICE_NS;
            libc::syscall(libc::SYS_sched_setattr, THIS_THREAD, &raw const settings, NO_FLAGS);
        }
    }
}
