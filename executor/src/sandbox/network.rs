//! A network with nothing on it but loopback.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::FileExt;

use rustix::net::{AddressFamily, SocketType, socket};
use rustix::thread::{LinkNameSpaceType, UnshareFlags, move_into_link_name_space, unshare_unsafe};

use super::{During, checked};

/// A network namespace that serves one action at a time.
///
/// Making and ending one costs more than all the rest of a small action. Actions lack the
/// capability to configure it, and their sockets die with them, so one in which no packet has
/// moved is as good as new and passes to the slot's next action.
pub(super) struct Network {
    namespace: File,
    counters: File,
    counters_when_new: Vec<u8>,
}

impl Network {
    /// Moves the caller into a new one.
    pub(super) fn create() -> io::Result<Self> {
        // SAFETY: the file table stays as it is.
        unsafe { unshare_unsafe(UnshareFlags::NEWNET) }.during("make a network namespace")?;
        raise_loopback().during("bring loopback up")?;
        let namespace = File::open("/proc/self/ns/net").during("keep the network namespace")?;
        let counters = File::open("/proc/self/net/dev").during("open the network's counters")?;
        Ok(Self { counters_when_new: read(&counters)?, namespace, counters })
    }

    pub(super) fn enter(&self) -> io::Result<()> {
        move_into_link_name_space(self.namespace.as_fd(), Some(LinkNameSpaceType::Network))
            .during("enter the network namespace")
    }

    pub(super) fn is_unused(&self) -> bool {
        read(&self.counters).is_ok_and(|now| now == self.counters_when_new)
    }
}

fn read(counters: &File) -> io::Result<Vec<u8>> {
    let mut text = [0; 4096];
    let len = counters.read_at(&mut text, 0)?;
    Ok(text[..len].to_vec())
}

fn raise_loopback() -> io::Result<()> {
    let socket = socket(AddressFamily::INET, SocketType::DGRAM, None)?;
    // SAFETY: the struct is plain data, for which zeros are valid.
    let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
    request.ifr_name[..2].copy_from_slice(&[b'l' as _, b'o' as _]);
    request.ifr_ifru.ifru_flags = libc::IFF_UP as _;
    // SAFETY: this request reads one `ifreq`.
    checked(unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCSIFFLAGS as _, &raw const request) })
}
