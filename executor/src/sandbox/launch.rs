//! Starting the command itself.

use std::ffi::{CString, c_char};
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use rustix::io::Errno;
use rustix::process::{self, Gid, Pid, Resource, Rlimit, Signal, Uid};
use rustix::thread::{self, CapabilitySet, CapabilitySets};

use super::During;
use super::protocol::{Identity, Run};
use super::vfork::Stack;

/// A command laid out for `execve`, because the child that calls it must not allocate.
struct ExecArguments {
    /// Where the program may be, in the order to try.
    candidates: Vec<CString>,
    arguments: Vec<CString>,
    environment: Vec<CString>,
    directory: CString,
}

impl ExecArguments {
    fn new(run: &Run, workspace: &Path) -> io::Result<Self> {
        let strings = |all: &[String]| -> Result<Vec<_>, _> {
            all.iter().map(|one| CString::new(one.as_str())).collect()
        };
        let program = run.arguments.first().map_or("", String::as_str);
        let search = run.environment.iter().find_map(|pair| pair.strip_prefix("PATH="));
        let mut candidates = Vec::new();
        if !program.contains('/') {
            let folders = search.unwrap_or(super::DEFAULT_PATH).split(':');
            candidates
                .extend(folders.map(|one| Path::new(one).join(program).display().to_string()));
        }
        // A bare name comes last to the working directory, where REAPI 2.2 and older look for it.
        candidates.push(program.into());
        Ok(Self {
            candidates: strings(&candidates)?,
            arguments: strings(&run.arguments)?,
            environment: strings(&run.environment)?,
            directory: CString::new(workspace.join(&run.directory).as_os_str().as_bytes())?,
        })
    }
}

/// Starts commands with no privilege left.
pub(super) struct Launcher {
    stack: Stack,
    identity: Option<Identity>,
    /// The workspace becomes the command's `/`.
    changes_root: bool,
    /// If there are any, the next command runs on these alone.
    pub(super) cores: Vec<usize>,
}

impl Launcher {
    pub(super) fn new(identity: Option<Identity>, changes_root: bool) -> Self {
        Self { stack: Stack::new(), identity, changes_root, cores: Vec::new() }
    }

    /// Gives the command's process. A program that cannot be run ends as it would under a shell,
    /// with a line on stderr and the status 126 or 127; an error is the host's fault.
    pub(super) fn launch(
        &mut self,
        run: &Run,
        workspace: &Path,
        [stdout, stderr]: &[OwnedFd; 2],
        stdin: Option<&OwnedFd>,
    ) -> io::Result<Result<Pid, i32>> {
        let root = self.changes_root.then(|| CString::new(workspace.as_os_str().as_bytes()));
        let root = root.transpose()?;
        let exec_arguments =
            ExecArguments::new(run, if root.is_some() { Path::new("/") } else { workspace })?;
        // The spare first entry lets a shell be put in front.
        let mut arguments =
            [vec![c"/bin/sh".as_ptr()], pointers(&exec_arguments.arguments)].concat();
        let environment = pointers(&exec_arguments.environment);
        let (identity, cores) = (self.identity, std::mem::take(&mut self.cores));
        let mut failure = None;
        let mut child = || {
            let ready = rustix::stdio::dup2_stdout(stdout)
                .and_then(|()| rustix::stdio::dup2_stderr(stderr))
                .and_then(|()| stdin.map_or(Ok(()), rustix::stdio::dup2_stdin))
                .and_then(|()| root.as_deref().map_or(Ok(()), process::chroot))
                .and_then(|()| super::affinity::bind(&cores))
                .and_then(|()| become_command(identity))
                .and_then(|()| process::chdir(&*exec_arguments.directory));
            failure = Some(
                ready.map(|()| execute(&exec_arguments.candidates, &mut arguments, &environment)),
            );
        };
        // SAFETY: a keeper starts no thread and handles no signal. The child changes only
        // `arguments`, which is not read again, and `failure`, in one store.
        let pid = unsafe { self.stack.run(0, &mut child) }.during("start a process")?;
        match failure.transpose().during("prepare the command's process")? {
            None => Ok(Ok(pid)),
            Some(
                error @ (Errno::AGAIN | Errno::IO | Errno::NFILE | Errno::NOMEM | Errno::TXTBSY),
            ) => Err(error).during("start the command"),
            Some(error) => {
                let program =
                    exec_arguments.arguments.first().map(|program| program.to_string_lossy());
                let line =
                    format!("headrace: cannot run {:.200}: {error}\n", program.unwrap_or_default());
                rustix::io::write(stderr, line.as_bytes())?;
                Ok(Err(if error == Errno::NOENT { 127 } else { 126 }))
            }
        }
    }
}

fn pointers(strings: &[CString]) -> Vec<*const c_char> {
    strings.iter().map(|one| one.as_ptr()).chain([std::ptr::null()]).collect()
}

fn become_command(identity: Option<Identity>) -> rustix::io::Result<()> {
    process::setsid()?;
    // A core dump may go to a program of the host's, outside the sandbox.
    process::setrlimit(Resource::Core, Rlimit { current: Some(0), maximum: Some(0) })?;
    if let Some(Identity { uid, gid }) = identity {
        let (uid, gid) = (Uid::from_raw(uid), Gid::from_raw(gid));
        thread::set_thread_groups(&[])?;
        thread::set_thread_res_gid(gid, gid, gid)?;
        thread::set_thread_res_uid(uid, uid, uid)?;
    }
    // Under the keeper's no_new_privs, not even root regains these at `exec`.
    let none = CapabilitySet::empty();
    let sets = CapabilitySets { effective: none, permitted: none, inheritable: none };
    thread::set_capabilities(None, sets)?;
    process::set_parent_process_death_signal(Some(Signal::KILL))?;
    // SAFETY: a zeroed set is the empty one, and the call only reads it.
    unsafe { libc::sigprocmask(libc::SIG_SETMASK, &std::mem::zeroed(), std::ptr::null_mut()) };
    Ok(())
}

/// Returns only if no candidate could be run, with the most telling error.
fn execute(
    candidates: &[CString],
    arguments: &mut [*const c_char],
    environment: &[*const c_char],
) -> Errno {
    let exec = |program, arguments: &[*const c_char]| {
        // SAFETY: each list ends with null, and its strings outlive the call.
        unsafe { libc::execve(program, arguments.as_ptr(), environment.as_ptr()) };
        Errno::from_io_error(&io::Error::last_os_error()).unwrap_or(Errno::IO)
    };
    let mut telling = Errno::NOENT;
    for candidate in candidates {
        match exec(candidate.as_ptr(), &arguments[1..]) {
            Errno::NOENT | Errno::NOTDIR => {}
            // As in a shell, a folder of the PATH that cannot be searched just lacks the program.
            Errno::ACCESS if rustix::fs::stat(&**candidate).is_err() && candidates.len() > 1 => {}
            Errno::ACCESS => telling = Errno::ACCESS,
            // As with `execvp`, a script without `#!` is the shell's.
            Errno::NOEXEC => {
                arguments[1] = candidate.as_ptr();
                return exec(arguments[0], arguments);
            }
            error => return error,
        }
    }
    telling
}
