//! The system calls that actions may not make.
//!
//! A keeper installs the filter once, and all that it starts inherits it. The filter therefore
//! allows the calls that build a sandbox, for which an action lacks the capabilities. It reads no
//! argument, so the kernel works out each call's verdict ahead and never runs it for an allowed one.
//!
//! The program is put together here because seccompiler's kills every 32-bit process, and
//! libseccomp is a system library.

use std::io;

use libc::{
    BPF_ABS, BPF_ALU, BPF_AND, BPF_JEQ, BPF_JMP, BPF_LD, BPF_RET, BPF_W, SECCOMP_RET_ALLOW,
    SECCOMP_RET_ERRNO, sock_filter,
};
use serde::{Deserialize, Serialize};

use super::checked;

/// A user's keyrings belong to no mount, PID or IPC namespace. Emptying them between actions would
/// not do, since other slots, and the user's programs on the host, share them at the same time.
const KEYRING_CALLS: &[&str] = &["add_key", "keyctl", "request_key"];

/// What container runtimes deny by default too. Some of the names exist in only one ABI.
const DENIED_CALLS: &[&[&str]] = &[
    // Open to any user, and a frequent way into the kernel.
    &["bpf", "fanotify_init", "perf_event_open", "userfaultfd"],
    &["io_uring_enter", "io_uring_register", "io_uring_setup"],
    // Changing the kernel.
    &["delete_module", "finit_module", "init_module", "kexec_file_load", "kexec_load", "reboot"],
    // Changing or watching the host.
    &["acct", "open_by_handle_at", "quotactl", "quotactl_fd", "swapoff", "swapon", "syslog"],
    &["clock_settime", "clock_settime64", "settimeofday", "stime"],
    &["ioperm", "iopl", "vhangup"],
    // Obsolete.
    &["_sysctl", "lookup_dcookie", "sysfs", "uselib", "ustat", "vm86", "vm86old"],
];

/// One way of calling the kernel, with its own numbers for the calls.
struct Abi {
    /// Its `AUDIT_ARCH_` constant.
    id: u32,
    /// The bits of a number that say which call it is.
    mask: u32,
    number: fn(&str) -> Option<u32>,
}

/// x32 is x86-64 with one more bit in each number. Of the calls above, only `kexec_load` has
/// another number there, and that needs a capability on the host.
#[cfg(target_arch = "x86_64")]
const ABIS: &[Abi] = &[
    Abi {
        id: 0xc000_003e,
        mask: !0x4000_0000,
        number: |name| Some(name.parse::<syscalls::x86_64::Sysno>().ok()?.id() as u32),
    },
    Abi {
        id: 0x4000_0003,
        mask: !0,
        number: |name| Some(name.parse::<syscalls::x86::Sysno>().ok()?.id() as u32),
    },
];

#[cfg(target_arch = "aarch64")]
const ABIS: &[Abi] = &[
    Abi {
        id: 0xc000_00b7,
        mask: !0,
        number: |name| Some(name.parse::<syscalls::aarch64::Sysno>().ok()?.id() as u32),
    },
    Abi {
        id: 0x4000_0028,
        mask: !0,
        number: |name| Some(name.parse::<syscalls::arm::Sysno>().ok()?.id() as u32),
    },
];

#[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
const ABIS: &[Abi] = &[];

/// Which calls are refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Filter {
    Full,
    KeyringsOnly,
}

impl Filter {
    /// Fails if this host can have no filter.
    pub(super) fn check_support() -> io::Result<()> {
        if ABIS.is_empty() {
            return Err(io::Error::other("there is a filter only for x86-64 and 64-bit Arm"));
        }
        let (ask, action) = (libc::SECCOMP_GET_ACTION_AVAIL, SECCOMP_RET_ERRNO);
        // SAFETY: the pointer is valid for the call, which only reads it.
        checked(unsafe { libc::syscall(libc::SYS_seccomp, ask, 0, &raw const action) })
    }

    /// Binds the calling thread, which must have `no_new_privs`, and all that it starts.
    pub(super) fn install(self) -> io::Result<()> {
        let mut steps = self.program();
        let program = libc::sock_fprog { len: steps.len() as u16, filter: steps.as_mut_ptr() };
        // Without the flag, Linux before 5.16 slows a filtered process with Spectre defences.
        let (set, flags) = (libc::SECCOMP_SET_MODE_FILTER, libc::SECCOMP_FILTER_FLAG_SPEC_ALLOW);
        // SAFETY: the program is valid for the call, which copies it.
        checked(unsafe { libc::syscall(libc::SYS_seccomp, set, flags, &raw const program) })
    }

    fn program(self) -> Vec<sock_filter> {
        let step = |code: u32, k| sock_filter { code: code as u16, jt: 0, jf: 0, k };
        let load = |offset: usize| step(BPF_LD | BPF_W | BPF_ABS, offset as u32);
        let skip_unless = |value, jf| sock_filter { jf, ..step(BPF_JMP | BPF_JEQ, value) };
        let fail = |errno: i32| step(BPF_RET, SECCOMP_RET_ERRNO | errno as u32);

        let mut program = vec![load(std::mem::offset_of!(libc::seccomp_data, arch))];
        for abi in ABIS {
            let mut part = vec![
                load(std::mem::offset_of!(libc::seccomp_data, nr)),
                step(BPF_ALU | BPF_AND, abi.mask),
            ];
            for (name, errno) in self.refusals() {
                if let Some(number) = (abi.number)(name) {
                    part.extend([skip_unless(number, 1), fail(errno)]);
                }
            }
            part.push(step(BPF_RET, SECCOMP_RET_ALLOW));
            let len = part.len().try_into().expect("the lists are short enough for one jump");
            program.push(skip_unless(abi.id, len));
            program.extend(part);
        }
        program.push(fail(libc::ENOSYS));
        program
    }

    /// Programs that use keyrings know what to do on a kernel that was built without them.
    fn refusals(self) -> impl Iterator<Item = (&'static str, i32)> {
        let denied = DENIED_CALLS.iter().copied().flatten().filter(move |_| self == Self::Full);
        let keyrings = KEYRING_CALLS.iter().map(|name| (*name, libc::ENOSYS));
        keyrings.chain(denied.map(|name| (*name, libc::EPERM)))
    }
}

#[cfg(all(test, target_arch = "x86_64"))]
mod tests {
    use super::*;

    #[test]
    fn no_name_is_misspelled() {
        for (name, _) in Filter::Full.refusals() {
            assert!(ABIS.iter().any(|abi| (abi.number)(name).is_some()), "{name}");
        }
    }
}
