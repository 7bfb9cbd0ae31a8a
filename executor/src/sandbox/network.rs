//! A network with nothing on it but loopback, on what looks like a small host of its own.

use std::fs::{self, File};
use std::io;
use std::net::{IpAddr, Ipv4Addr};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::FileExt;

use rustix::mount::{MountFlags, mount, mount_bind, mount_bind_recursive};
use rustix::net::{AddressFamily, SocketType, socket};
use rustix::thread::{LinkNameSpaceType, UnshareFlags, move_into_link_name_space, unshare_unsafe};

use super::mounts::{PLAIN, if_present, path_of};
use super::{During, checked};

/// The same on every executor, so that outputs which hold it agree.
const HOST_NAME: &str = "headrace";
/// The name's address, as on Debian. Loopback gets it as a second one, because the C library
/// resolves no name for `AI_ADDRCONFIG` on a host that has only 127.0.0.1.
const HOST_ADDRESS: Ipv4Addr = Ipv4Addr::new(127, 0, 1, 1);
/// The host's files that a private network has its own version of.
pub(super) const COVERED_FILES: [&str; 2] = ["/etc/hosts", "/etc/hostname"];

/// Gives the keeper a host name that leads to loopback, and a `/sys` that shows no other interface.
/// Call it once the keeper has a `/run` of its own.
pub(super) fn enter_small_host() -> io::Result<()> {
    // SAFETY: the file table stays as it is.
    let has_own_name = unsafe { unshare_unsafe(UnshareFlags::NEWUTS) };
    // Where that is forbidden the host's name stays, and leads to loopback all the same.
    let _ = has_own_name.and_then(|()| rustix::system::sethostname(HOST_NAME.as_bytes()));
    let name = rustix::system::uname().nodename().to_string_lossy().into_owned();
    let hosts = hosts_file(&name, &fs::read_to_string("/etc/hosts").unwrap_or_default());
    for (file, content) in COVERED_FILES.into_iter().zip([hosts, format!("{name}\n")]) {
        let own = file.replace("/etc/", "/run/headrace-");
        fs::write(&own, content)?;
        if_present(mount_bind(own, file)).during(format_args!("mount {file}"))?;
    }

    // `/sys` shows the network of whoever mounted it. The keeper's stays unused, and so looks like
    // each action's when that is new.
    Network::create()?;
    let cgroups = File::open("/sys/fs/cgroup");
    let flags = PLAIN | MountFlags::NOEXEC | MountFlags::RDONLY;
    let mounted = match (mount("sysfs", "/sys", "sysfs", flags, None), cgroups) {
        (Ok(()), Ok(cgroups)) => mount_bind_recursive(path_of(&cgroups), "/sys/fs/cgroup"),
        (Ok(()), Err(_)) => Ok(()),
        // The kernel refuses where a container has masked parts of `/sys`.
        (Err(_), _) => mount("tmpfs", "/sys/class/net", "tmpfs", flags, c"mode=755"),
    };
    if_present(mounted).during("mount /sys")
}

/// Keeps those of the host's names that work without its network.
fn hosts_file(name: &str, hosts: &str) -> String {
    let is_loopback = |line: &&str| {
        let address = line.split_whitespace().next().and_then(|it| it.parse::<IpAddr>().ok());
        address.is_some_and(|address| address.is_loopback())
    };
    let kept: String = hosts.lines().filter(is_loopback).map(|line| format!("{line}\n")).collect();
    format!("127.0.0.1 localhost\n::1 localhost\n{HOST_ADDRESS} {name}\n{kept}")
}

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
    let send = |command, request: &libc::ifreq| {
        // SAFETY: both commands below read one `ifreq`.
        checked(unsafe { libc::ioctl(socket.as_raw_fd(), command as _, &raw const *request) })
    };
    request.ifr_name[..2].copy_from_slice(&b"lo".map(|byte| byte as _));
    request.ifr_ifru.ifru_flags = libc::IFF_UP as _;
    send(libc::SIOCSIFFLAGS, &request)?;

    // As in a `sockaddr_in`, the address follows two bytes of port.
    let mut address = libc::sockaddr { sa_family: libc::AF_INET as _, sa_data: [0; 14] };
    address.sa_data[2..6].copy_from_slice(&HOST_ADDRESS.octets().map(|byte| byte as _));
    request.ifr_name[..4].copy_from_slice(&b"lo:0".map(|byte| byte as _));
    request.ifr_ifru.ifru_addr = address;
    send(libc::SIOCSIFADDR, &request)
}
