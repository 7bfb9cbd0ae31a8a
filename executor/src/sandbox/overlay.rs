//! Mounting an action's workspace over the layers that hold the large parts of its inputs.

use std::ffi::CString;
use std::fs::File;
use std::io;
use std::path::Path;

use rustix::mount::{UnmountFlags, mount, mount_bind, unmount};
use rustix::process::{chdir, fchdir, geteuid};

use super::During;
use super::keeper::path;
use super::mounts::{PLAIN, WORKSPACE};

/// A supervisor's way to the executor's work folder, which its actions cannot reach.
pub(super) struct Overlays {
    work: File,
    /// The workspace's name in it.
    workspace: String,
    is_mounted: bool,
}

impl Overlays {
    /// Opens the work folder, which the keeper left at the workspace's place, and covers it.
    pub(super) fn cover_with(workspace: &Path) -> io::Result<Self> {
        let (place, name) = (path(WORKSPACE.to_bytes()), workspace.file_name().unwrap_or_default());
        let work = File::open(place).during("open the work folder")?;
        mount_bind(place.join(name), place).during("mount the workspace")?;
        Ok(Self { work, workspace: name.to_string_lossy().into(), is_mounted: false })
    }

    /// Gives the overlay's root.
    pub(super) fn mount(&mut self, layers: &[String], scratch: &str) -> io::Result<File> {
        // Only the host's root may let a folder of a layer be renamed.
        let privileged = if geteuid().is_root() { &["redirect_dir=on"][..] } else { &[] };
        let (layers, workspace) = (layers.join(":"), &self.workspace);
        fchdir(&self.work)?;
        let mut mounted = Ok(());
        for attributes in privileged.iter().chain(&["userxattr"]) {
            // Without `volatile`, unmounting would sync the whole disk.
            let options = CString::new(format!(
                "lowerdir={layers},upperdir={workspace},workdir={scratch},volatile,index=off,\
                 metacopy=off,{attributes}"
            ))?;
            mounted = mount("overlay", WORKSPACE, "overlay", PLAIN, &*options);
            if mounted.is_ok() {
                break;
            }
        }
        chdir("/")?;
        mounted.during("mount an overlay of the inputs")?;
        self.is_mounted = true;
        File::open(path(WORKSPACE.to_bytes()))
    }

    /// The overlay lasts until the daemon has read the outputs from it.
    pub(super) fn unmount(&mut self) -> io::Result<()> {
        if std::mem::take(&mut self.is_mounted) {
            unmount(WORKSPACE, UnmountFlags::DETACH).during("unmount the inputs")?;
        }
        Ok(())
    }
}
