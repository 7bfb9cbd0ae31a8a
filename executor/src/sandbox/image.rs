//! Making a container image the keeper's `/`.

use std::collections::HashSet;
use std::ffi::{CString, OsString};
use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;

use rustix::mount::{MountFlags, UnmountFlags, mount, mount_bind_recursive, unmount};
use rustix::process::{chdir, pivot_root};

use super::During;
use super::mounts::{PLAIN, if_present};

/// Both are in the keeper's own `/run`.
const ROOT: &str = "/run/headrace-root";
const TOP_LAYER: &str = "/run/headrace-top";
/// The top layer has these, so whatever the image has in their place, no mount follows a link of its.
const MOUNT_POINTS: [&str; 7] = ["dev", "etc", "proc", "run", "sys", "tmp", "var/tmp"];
/// They describe the action's network, as in any container.
const NETWORK_FILES: [&str; 3] = ["etc/hostname", "etc/hosts", "etc/resolv.conf"];

/// The kernel refuses a layer that stands twice, and its lower copy would show nothing anyway.
pub(super) fn open_layers(paths: &[OsString]) -> io::Result<Vec<File>> {
    let mut seen = HashSet::new();
    let distinct = paths.iter().filter(|path| seen.insert(*path));
    distinct.map(|path| File::open(path).during("open a layer of the image")).collect()
}

/// Gives the path of the new root.
pub(super) fn mount_root(layers: &[File]) -> io::Result<&'static str> {
    fs::create_dir(ROOT)?;
    for folder in MOUNT_POINTS {
        fs::create_dir_all(format!("{TOP_LAYER}/{folder}"))?;
    }
    for file in NETWORK_FILES {
        let content = fs::read(format!("/{file}")).unwrap_or_default();
        fs::write(format!("{TOP_LAYER}/{file}"), content)?;
    }
    // As bare numbers, the 500 layers that an overlay can have fit in the page of options.
    let numbers: String = layers.iter().map(|layer| format!(":{}", layer.as_raw_fd())).collect();
    let options = CString::new(format!("lowerdir={TOP_LAYER}{numbers},userxattr"))?;
    chdir("/proc/self/fd")?;
    mount("overlay", ROOT, "overlay", PLAIN | MountFlags::RDONLY, &*options)
        .during("mount the image")?;
    for folder in ["/dev", "/proc", "/sys"] {
        if_present(mount_bind_recursive(folder, format!("{ROOT}{folder}")))
            .during(format_args!("mount {folder} in the image"))?;
    }
    mount("tmpfs", format!("{ROOT}/run"), "tmpfs", PLAIN, c"mode=755").during("mount /run")?;
    Ok(ROOT)
}

/// Leaves no way back to the host's files.
pub(super) fn enter_root(root: &str) -> io::Result<()> {
    chdir(root)?;
    pivot_root(".", ".").during("make the image the root")?;
    unmount(".", UnmountFlags::DETACH).during("unmount the host")
}
