//! Child processes that borrow their parent's memory, which spares the copy that `fork` makes.

use std::ffi::{c_int, c_void};
use std::io;

use rustix::process::Pid;

use super::checked;

const STACK_BYTES: usize = 1 << 20;

/// A child's stack. Pages that it never touches cost nothing.
pub(super) struct Stack(Vec<u8>);

impl Stack {
    pub(super) fn new() -> Self {
        Self(Vec::with_capacity(STACK_BYTES))
    }

    /// Runs `body` as a new process, made with these `clone` flags, and sleeps until that has
    /// exited or called `exec`. The caller reaps it.
    ///
    /// # Safety
    ///
    /// The process must have one thread and handle no signal. A child that is killed leaves
    /// half done whatever it was changing, the heap included, so the caller must then use none of it.
    pub(super) unsafe fn run(
        &mut self,
        flags: c_int,
        mut body: &mut dyn FnMut(),
    ) -> io::Result<Pid> {
        extern "C" fn enter(body: *mut c_void) -> c_int {
            // SAFETY: this is the pointer made below, and its owner sleeps for as long as we run.
            unsafe { (*body.cast::<&mut dyn FnMut()>())() };
            0
        }
        let top = self.0.spare_capacity_mut().as_mut_ptr_range().end.map_addr(|top| top & !15);
        let flags = flags | libc::CLONE_VM | libc::CLONE_VFORK | libc::SIGCHLD;
        // SAFETY: the stack is ours and aligned, and CLONE_VFORK keeps parent and child from ever
        // running in the shared memory at once.
        let pid = unsafe { libc::clone(enter, top.cast(), flags, (&raw mut body).cast()) };
        checked(pid)?;
        Pid::from_raw(pid).ok_or_else(|| io::Error::other("clone gave no process id"))
    }
}
