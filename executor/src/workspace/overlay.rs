//! Laying a workspace over its layers, for the time of one action.

use std::io;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, CWD, unlinkat};

use super::{LayerFolder, Workspace, make_folder, remove_path};
use crate::sandbox::{Host, Sandbox, View};

impl Workspace {
    /// Call it between staging and the command. It does nothing for inputs without layers.
    pub(crate) fn mount_layers(&mut self, sandbox: &mut Sandbox) -> io::Result<()> {
        match std::mem::take(&mut self.layers) {
            layers if layers.is_empty() => Ok(()),
            layers => self.mount(layers, sandbox),
        }
    }

    fn mount(&mut self, layers: Vec<String>, sandbox: &mut Sandbox) -> io::Result<()> {
        let scratch = self.overlay_scratch();
        make_folder(CWD, &scratch, None)?;
        let name = scratch.file_name().unwrap_or_default().to_string_lossy().into();
        let mounted = sandbox.mount(layers, name).inspect_err(|_| drop(remove_path(&scratch)));
        self.overlay = Some(mounted?);
        Ok(())
    }

    /// The sandbox has let go of the overlay, so this ends it.
    pub(super) fn unmount_layers(&mut self) -> io::Result<()> {
        let was_mounted = self.overlay.take().is_some();
        if was_mounted { remove_path(&self.overlay_scratch()) } else { Ok(()) }
    }

    /// The kernel's own folder for the overlay, which can serve only once.
    fn overlay_scratch(&self) -> PathBuf {
        self.path.with_extension("overlay")
    }
}

/// Fails unless the kernel and the filesystem of `work` can do all that an overlay of inputs needs.
pub(crate) fn try_mounting(work: &Path, host: &Host) -> io::Result<()> {
    let (name, mut layer) = LayerFolder::new(work, host.identity);
    let tried = layer.move_to(vec!["a".into()]).and_then(|_| try_changing(name, work, host));
    layer.clear();
    tried
}

fn try_changing(layer: String, work: &Path, host: &Host) -> io::Result<()> {
    let mut workspace = Workspace::create(work, host.identity)?;
    let mut sandbox = Sandbox::start(host, workspace.path(), &View::default())?;
    workspace.mount(vec![layer], &mut sandbox)?;
    // Replacing a folder needs both a whiteout and an extended attribute.
    let root = workspace.action_root().as_fd();
    unlinkat(root, "a", AtFlags::REMOVEDIR)?;
    Ok(make_folder(root, "a", host.identity).map(drop)?)
}
