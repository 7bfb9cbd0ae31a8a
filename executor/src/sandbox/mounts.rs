//! What an isolated action sees of the filesystem.

use std::ffi::{CStr, CString};
use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::symlink;
use std::path::Path;

use rustix::mount::{
    MountFlags, MountPropagationFlags, mount, mount_bind, mount_bind_recursive, mount_change,
};
use rustix::process::{getegid, geteuid};
use rustix::thread::{UnshareFlags, unshare_unsafe};

use super::keeper::path;
use super::overlay::Overlays;
use super::protocol::{RootMount, Setup};
use super::{During, checked, image, network};

/// The same in every slot of every executor, so that paths which leak into outputs agree.
pub(super) const WORKSPACE: &CStr = c"/run/action";
/// All that an action may write to beside its workspace. `/var/tmp` is another name for the first.
pub(super) const SCRATCH_FOLDERS: [&str; 2] = ["/tmp", "/dev/shm"];
pub(super) const PLAIN: MountFlags = MountFlags::NOSUID.union(MountFlags::NODEV);

/// Moves the keeper into the view that its actions start from: an image, or the host without the
/// hidden paths and the sockets and secrets of `/run`. Either is read-only. Gives the workspace's
/// path in that view.
pub(super) fn enter_slot_view(setup: &Setup) -> io::Result<&'static Path> {
    unshare_mounts()?;
    mount_change("/", MountPropagationFlags::PRIVATE | MountPropagationFlags::REC)
        .during("make the mounts private")?;
    // These are opened first, because they lie in folders that are about to be covered.
    let work = File::open(path(&setup.workspace).join("..")).during("open the workspace")?;
    let layers = match &setup.view.root {
        RootMount::Image(layers) => Some(image::open_layers(layers)?),
        RootMount::Host | RootMount::Inputs => None,
    };
    replace_run()?;
    if !setup.view.host_network {
        network::enter_small_host()?;
    }
    for hidden in setup.hide.iter().map(|bytes| path(bytes)) {
        hide(hidden).during(format_args!("hide {}", hidden.display()))?;
    }
    if Path::new("/dev/pts").is_dir() {
        let options = c"newinstance,ptmxmode=0666,mode=0620";
        mount("devpts", "/dev/pts", "devpts", MountFlags::NOSUID, options)
            .during("hide the host's terminals")?;
    }
    let root = layers.as_deref().map(image::mount_root).transpose()?;
    let inside = path(WORKSPACE.to_bytes());
    let target = format!("{}{}", root.unwrap_or_default(), inside.display());
    fs::create_dir(&target)?;
    // The layers are beside the workspace. Each supervisor covers all of this with the workspace.
    mount_bind(path_of(&work), &target).during("mount the workspace")?;
    root.map(image::enter_root).transpose()?;
    let sealed = libc::MOUNT_ATTR_RDONLY | libc::MOUNT_ATTR_NOSUID;
    set_attributes(c"/", sealed, 0).during("make the host read-only (needs Linux 5.12)")?;
    set_attributes(WORKSPACE, 0, libc::MOUNT_ATTR_RDONLY).during("open the workspace to writes")?;
    rustix::process::chdir("/")?;
    Ok(inside)
}

/// Adds what no action may find used. The caller is PID 1 of a new PID and mount namespace.
pub(super) fn enter_action_view(setup: &Setup) -> io::Result<Overlays> {
    let overlays = Overlays::cover_with(path(&setup.workspace))?;
    // Root owns the files of /proc/sys, and needs no capability to write them.
    let stays_root = setup.identity.is_none() && geteuid().is_root();
    let access = if stays_root { MountFlags::RDONLY } else { MountFlags::empty() };
    mount("proc", "/proc", "proc", PLAIN | MountFlags::NOEXEC | access, None)
        .during("mount /proc")?;
    let options = CString::new(format!("mode=1777,size={}", setup.tmp_bytes))?;
    let [tmp, shm] = SCRATCH_FOLDERS;
    mount("tmpfs", tmp, "tmpfs", PLAIN, &*options).during("mount /tmp")?;
    if_present(mount("tmpfs", shm, "tmpfs", PLAIN, &*options)).during("mount /dev/shm")?;
    if_present(mount_bind(tmp, "/var/tmp")).during("mount /var/tmp")?;
    Ok(overlays)
}

/// Gives a workspace that is about to be a command's `/` the folders that only the kernel can fill.
pub(super) fn furnish_workspace() -> io::Result<()> {
    ["dev", "proc"].into_iter().try_for_each(|name| {
        mount_bind_recursive(format!("/{name}"), path(WORKSPACE.to_bytes()).join(name))
            .during(format_args!("mount /{name} in the input root"))
    })
}

/// Names an open file, even one whose own path is covered.
pub(super) fn path_of(file: &File) -> String {
    format!("/proc/self/fd/{}", file.as_raw_fd())
}

pub(super) fn if_present(mounted: rustix::io::Result<()>) -> rustix::io::Result<()> {
    mounted.or_else(|error| if error == rustix::io::Errno::NOENT { Ok(()) } else { Err(error) })
}

/// An ordinary user may do this only from a user namespace, in which it keeps its own ids.
fn unshare_mounts() -> io::Result<()> {
    let (uid, gid) = (geteuid(), getegid());
    let user = if uid.is_root() { UnshareFlags::empty() } else { UnshareFlags::NEWUSER };
    // SAFETY: the file table stays as it is.
    unsafe { unshare_unsafe(UnshareFlags::NEWNS | user) }.during("make a mount namespace")?;
    if !user.is_empty() {
        fs::write("/proc/self/setgroups", "deny")
            .and_then(|()| fs::write("/proc/self/uid_map", format!("{0} {0} 1", uid.as_raw())))
            .and_then(|()| fs::write("/proc/self/gid_map", format!("{0} {0} 1", gid.as_raw())))
            .during("map the user into its namespace")?;
    }
    Ok(())
}

/// Empties `/run` but for what programs need of it: its symlinks, which is where NixOS keeps the
/// system, and the resolver's settings.
fn replace_run() -> io::Result<()> {
    let links: Vec<_> = fs::read_dir("/run")
        .during("list /run")?
        .flatten()
        .filter_map(|entry| Some((fs::read_link(entry.path()).ok()?, entry.path())))
        .collect();
    let resolver = fs::canonicalize("/etc/resolv.conf")
        .ok()
        .filter(|file| file.starts_with("/run"))
        .and_then(|file| Some((fs::read(&file).ok()?, file)));
    mount("tmpfs", "/run", "tmpfs", PLAIN, c"mode=755").during("mount /run")?;
    if let Some((settings, file)) = resolver {
        file.parent().map(fs::create_dir_all).transpose()?;
        fs::write(file, settings)?;
    }
    links.into_iter().try_for_each(|(target, link)| symlink(target, link))
}

fn hide(hidden: &Path) -> io::Result<()> {
    match fs::metadata(hidden) {
        Ok(found) if found.is_dir() => Ok(mount("tmpfs", hidden, "tmpfs", PLAIN, c"mode=0")?),
        Ok(_) => Ok(mount_bind("/dev/null", hidden)?),
        // What the keeper cannot reach, its actions cannot either.
        Err(_) => Ok(()),
    }
}

/// Changes a mount and all beneath it.
fn set_attributes(target: &CStr, attr_set: u64, attr_clr: u64) -> io::Result<()> {
    let change = libc::mount_attr { attr_set, attr_clr, propagation: 0, userns_fd: 0 };
    let (at, flags, size) = (libc::AT_FDCWD, libc::AT_RECURSIVE, size_of_val(&change));
    // SAFETY: both pointers are valid for the call, which only reads them.
    checked(unsafe {
        libc::syscall(libc::SYS_mount_setattr, at, target.as_ptr(), flags, &raw const change, size)
    })
}
