//! A pseudo-terminal for a command to draw on.

use std::fs::File;
use std::io::Read;

use rustix::pty::{self, OpenptFlags};

use super::eventually;

pub(crate) struct Terminal {
    /// The keyboard and the screen.
    pub(crate) master: File,
    seen: Vec<u8>,
}

impl Terminal {
    pub(crate) fn open() -> Self {
        let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC;
        let master = pty::openpt(flags).unwrap();
        pty::grantpt(&master).and_then(|()| pty::unlockpt(&master)).unwrap();
        Self { master: master.into(), seen: Vec::new() }
    }

    /// The command's end.
    pub(crate) fn device(&self) -> File {
        let name = pty::ptsname(&self.master, Vec::new()).unwrap();
        File::options().read(true).write(true).open(name.to_str().unwrap()).unwrap()
    }

    /// Reads until `text` has been drawn.
    #[track_caller]
    pub(crate) fn await_text(&mut self, text: &str) {
        eventually(text, || {
            if String::from_utf8_lossy(&self.seen).contains(text) {
                return Some(());
            }
            let mut piece = [0; 4096];
            let len = self.master.read(&mut piece).unwrap();
            self.seen.extend_from_slice(&piece[..len]);
            None
        });
    }
}
