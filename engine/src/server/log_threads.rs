//! The threads that touch the disk: one for the log, and one for each kind of disk task, so that a
//! long snapshot never holds up the next segment.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError, mpsc};
use std::thread::{self, JoinHandle};

use crossbeam_channel::{Sender, unbounded};

use super::Error;
use super::handle::{Mailbox, Notice};
use crate::storage::{DiskReport, DiskTask, Folder, StorageError, WriteOp, Writer};

/// The writer, used by the log thread or, while that is idle, by the loop.
struct SharedWriter {
    /// Gone for good once it has failed.
    writer: Mutex<Option<Box<Writer>>>,
    tasks: Sender<DiskTask>,
}

impl SharedWriter {
    fn run(
        &self,
        ops: impl Iterator<Item = WriteOp>,
        report: impl FnMut(DiskReport),
    ) -> Result<(), StorageError> {
        let mut slot = self.writer.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(writer) = slot.take() {
            *slot = Some(writer.run(ops, |task| drop(self.tasks.send(task)), report)?);
        }
        Ok(())
    }
}

/// Tells the loop when the log thread ends, however it does.
struct ExitNotifier(Mailbox);

impl Drop for ExitNotifier {
    fn drop(&mut self) {
        self.0.post(Notice::LogEnded);
    }
}

/// The channels need no bound of their own: the journal limits what is in flight.
pub(super) struct LogThreads {
    shared: Arc<SharedWriter>,
    /// Not crossbeam's channel, whose receiver yields before it sleeps. A thread that has yielded
    /// waits out another's time slice, where one that is woken takes the core.
    ops: mpsc::Sender<Vec<WriteOp>>,
    log_thread: JoinHandle<Result<(), StorageError>>,
    task_threads: Vec<JoinHandle<()>>,
    stop_tasks: Arc<AtomicBool>,
}

impl LogThreads {
    pub(super) fn start(folder: &Folder, writer: Writer, mailbox: &Mailbox) -> io::Result<Self> {
        let (tasks, waiting_tasks) = unbounded::<DiskTask>();
        let stop_tasks = Arc::new(AtomicBool::new(false));
        let spawn_task_thread = |_| {
            let (folder, mailbox) = (folder.clone(), mailbox.clone());
            let (tasks, stop) = (waiting_tasks.clone(), stop_tasks.clone());
            thread::Builder::new().name("engine-chores".into()).spawn(move || {
                for task in tasks {
                    mailbox.post(Notice::DiskReport(task.run(&folder, &stop)));
                }
            })
        };
        let task_threads = (0..DiskTask::KINDS).map(spawn_task_thread).collect::<Result<_, _>>()?;

        let shared = Arc::new(SharedWriter { writer: Mutex::new(Some(Box::new(writer))), tasks });
        let (ops, waiting_ops) = mpsc::channel();
        let (its_writer, notifier) = (shared.clone(), ExitNotifier(mailbox.clone()));
        let log_thread = thread::Builder::new()
            .name("engine-log".into())
            .spawn(move || write_log(&its_writer, &waiting_ops, &notifier))?;
        Ok(Self { shared, ops, log_thread, task_threads, stop_tasks })
    }

    /// Queues operations all at once, or the log thread would wake at the first and sync it alone.
    /// If that thread has ended, a notice says so.
    pub(super) fn submit(&self, ops: impl Iterator<Item = WriteOp>) {
        let _ = self.ops.send(ops.collect());
    }

    /// Carries out operations on this thread. The log thread must have none.
    pub(super) fn run_here(
        &self,
        ops: impl Iterator<Item = WriteOp>,
        reports: &mut Vec<DiskReport>,
    ) -> Result<(), StorageError> {
        self.shared.run(ops, |report| reports.push(report))
    }

    /// Finishes the queued operations, waits for every thread, and closes the log.
    pub(super) fn close(self) -> Result<(), Error> {
        self.stop_tasks.store(true, Relaxed);
        drop(self.ops);
        let written = self.log_thread.join();
        let writer = self.shared.writer.lock().unwrap_or_else(PoisonError::into_inner).take();
        drop(self.shared);
        let panics = self.task_threads.into_iter().filter_map(|thread| thread.join().err()).count();
        let closed = writer.map_or(Ok(()), Writer::close);
        written.ok().filter(|_| panics == 0).ok_or(Error::Panicked)?.and(closed)?;
        Ok(())
    }
}

/// Whatever queued up during one sync shares the next.
fn write_log(
    shared: &SharedWriter,
    ops: &mpsc::Receiver<Vec<WriteOp>>,
    to: &ExitNotifier,
) -> Result<(), StorageError> {
    #[cfg(target_os = "linux")]
    ask_for_short_slices();
    for first in ops {
        let group = [first].into_iter().chain(ops.try_iter()).flatten();
        shared.run(group, |report| to.0.post(Notice::DiskReport(report)))?;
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
