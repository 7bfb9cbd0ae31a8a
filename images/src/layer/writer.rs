//! Making the entries of a layer's folder.
//!
//! Each call gives the kernel one name in a folder that is already open, and follows no symlink.
//! Files are always made anew. That is why no entry can reach outside, whatever came before it.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use rustix::fs::{
    AtFlags, CWD, FileType, Mode, OFlags, Timespec, Timestamps, XattrFlags, fchmod, fsetxattr,
    fstat, futimens, linkat, mkdirat, mknodat, openat, statat, symlinkat, unlinkat, utimensat,
};
use rustix::io::Errno;

use super::{BLOCK, Charge, malformed};
use crate::error::{Error, Result, refuse};

/// Whoever an action runs as, it can read everything. Only the executor can write.
const FOLDER_OR_PROGRAM: Mode = Mode::from_raw_mode(0o755);
const PLAIN_FILE: Mode = Mode::from_raw_mode(0o644);

pub(super) struct Writer<'a> {
    path: &'a Path,
    top: OwnedFd,
    /// The folders from the top down to the current one, in which entries are made.
    open: Vec<Folder>,
    hides_lower: bool,
    charge: Charge<'a>,
    buffer: Vec<u8>,
}

struct Folder {
    name: Vec<u8>,
    fd: OwnedFd,
    /// Set when the folder is left, since making an entry changes it.
    time: i64,
}

/// What a name stands for. The only devices in a layer's folder are whiteouts.
#[derive(PartialEq)]
enum Kind {
    Absent,
    Folder,
    Whiteout,
    FileOrSymlink,
}

impl<'a> Writer<'a> {
    pub(super) fn new(
        path: &'a Path,
        charge: &'a mut dyn FnMut(u64) -> Result<()>,
    ) -> Result<Self> {
        charge(BLOCK)?;
        let top = open_folder(CWD, path.as_os_str().as_bytes()).map_err(Error::disk)?;
        fchmod(&top, FOLDER_OR_PROGRAM).map_err(Error::disk)?;
        let buffer = vec![0; 128 << 10];
        Ok(Self { path, top, open: Vec::new(), hides_lower: false, charge, buffer })
    }

    /// Says whether the top folder is opaque.
    pub(super) fn finish(mut self) -> Result<bool> {
        self.enter(&[])?;
        futimens(&self.top, &timestamps(0)).map_err(Error::disk)?;
        Ok(self.hides_lower)
    }

    fn current(&self) -> BorrowedFd<'_> {
        self.open.last().map_or(&self.top, |it| &it.fd).as_fd()
    }

    /// Makes the folder at this path the current one, and creates what is missing of it.
    pub(super) fn enter(&mut self, names: &[&[u8]]) -> Result<()> {
        let kept = self.open.iter().zip(names).take_while(|(it, name)| it.name == **name).count();
        for left in self.open.drain(kept..) {
            futimens(&left.fd, &timestamps(left.time)).map_err(Error::disk)?;
        }
        for name in &names[kept..] {
            if kind(self.current(), name)? == Kind::FileOrSymlink {
                return refuse("its path goes through a symlink or a file");
            }
            self.descend(name)?;
        }
        Ok(())
    }

    fn descend(&mut self, name: &[u8]) -> Result<()> {
        let before = kind(self.current(), name)?;
        if before != Kind::Folder {
            self.replace(name, 0)?;
            mkdirat(self.current(), name, FOLDER_OR_PROGRAM).map_err(Error::disk)?;
        }
        let fd = open_folder(self.current(), name).map_err(Error::disk)?;
        let time = if before == Kind::Folder {
            fstat(&fd).map_err(Error::disk)?.st_mtime
        } else {
            fchmod(&fd, FOLDER_OR_PROGRAM).map_err(Error::disk)?;
            0
        };
        self.open.push(Folder { name: name.into(), fd, time });
        // What stood here hid the lower layers' folder, which must stay hidden.
        match before {
            Kind::Whiteout | Kind::FileOrSymlink => self.make_opaque(),
            Kind::Absent | Kind::Folder => Ok(()),
        }
    }

    pub(super) fn folder(&mut self, name: &[u8], time: i64) -> Result<()> {
        self.descend(name)?;
        self.open.last_mut().expect("a folder was just opened").time = time;
        Ok(())
    }

    pub(super) fn file(
        &mut self,
        name: &[u8],
        size: u64,
        content: &mut impl Read,
        is_executable: bool,
        time: i64,
    ) -> Result<()> {
        self.replace(name, size)?;
        let mode = if is_executable { FOLDER_OR_PROGRAM } else { PLAIN_FILE };
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let mut file = File::from(openat(self.current(), name, flags, mode).map_err(Error::disk)?);
        let mut written = 0;
        // Not `io::copy`, which would not tell the archive's faults from the disk's.
        while let count @ 1.. = content.read(&mut self.buffer).map_err(malformed)? {
            file.write_all(&self.buffer[..count]).map_err(Error::disk)?;
            written += count as u64;
        }
        if written != size {
            return refuse("the archive ends inside it");
        }
        fchmod(&file, mode).and_then(|()| futimens(&file, &timestamps(time))).map_err(Error::disk)
    }

    pub(super) fn symlink(&mut self, name: &[u8], target: &[u8], time: i64) -> Result<()> {
        self.replace(name, 0)?;
        symlinkat(target, self.current(), name).map_err(Error::disk)?;
        utimensat(self.current(), name, &timestamps(time), AtFlags::SYMLINK_NOFOLLOW)
            .map_err(Error::disk)
    }

    pub(super) fn hard_link(&mut self, name: &[u8], target: &[&[u8]]) -> Result<()> {
        let no_target = || refuse("it is a hard link to no earlier file of its layer");
        let Some((&original, parents)) = target.split_last() else { return no_target() };
        // GNU tar writes a file that it was given twice as a link to itself.
        let is_same = original == name && self.open.iter().map(|it| &it.name).eq(parents);
        if !is_same {
            self.replace(name, 0)?;
        }
        let mut folder = self.top.try_clone().map_err(Error::disk)?;
        for parent in parents {
            if kind(folder.as_fd(), parent)? != Kind::Folder {
                return no_target();
            }
            folder = open_folder(folder.as_fd(), parent).map_err(Error::disk)?;
        }
        if kind(folder.as_fd(), original)? != Kind::FileOrSymlink {
            return no_target();
        }
        match linkat(&folder, original, self.current(), name, AtFlags::empty()) {
            Err(Errno::EXIST) if is_same => Ok(()),
            Err(Errno::MLINK) => refuse("its target has too many hard links"),
            linked => linked.map_err(Error::disk),
        }
    }

    /// Hides what lower layers have under `name`. This layer's own entry stays.
    pub(super) fn whiteout(&mut self, name: &[u8]) -> Result<()> {
        match kind(self.current(), name)? {
            Kind::Absent => {
                (self.charge)(BLOCK)?;
                // The one device that Linux lets any user make.
                mknodat(self.current(), name, FileType::CharacterDevice, Mode::empty(), 0)
                    .map_err(Error::disk)?;
                // Without this mark, a folder that no lower layer has would list its whiteouts.
                self.mark("user.overlay.origin", b"")
            }
            Kind::Folder => self.descend(name).and_then(|()| self.make_opaque()),
            Kind::Whiteout | Kind::FileOrSymlink => Ok(()),
        }
    }

    /// Hides what lower layers have in the current folder.
    pub(super) fn make_opaque(&mut self) -> Result<()> {
        self.hides_lower |= self.open.is_empty();
        self.mark("user.overlay.opaque", b"y")
    }

    fn mark(&self, attribute: &str, value: &[u8]) -> Result<()> {
        fsetxattr(self.current(), attribute, value, XattrFlags::empty())
            .map_err(|cause| Error::disk(cause).about("cannot set an extended attribute"))
    }

    /// Makes room for an entry, on the disk and under its name.
    fn replace(&mut self, name: &[u8], size: u64) -> Result<()> {
        (self.charge)(size.div_ceil(BLOCK).max(1).saturating_mul(BLOCK))?;
        self.remove(name)
    }

    pub(super) fn remove(&mut self, name: &[u8]) -> Result<()> {
        match unlinkat(self.current(), name, AtFlags::empty()) {
            Ok(()) | Err(Errno::NOENT) => Ok(()),
            Err(Errno::ISDIR) => {
                // Each part of this path is a folder that is open, so none is a symlink.
                let names = self.open.iter().map(|it| &*it.name).chain([name]);
                let inside: PathBuf = names.map(OsStr::from_bytes).collect();
                fs::remove_dir_all(self.path.join(inside)).map_err(Error::disk)
            }
            Err(cause) => Err(Error::disk(cause)),
        }
    }
}

fn kind(folder: BorrowedFd<'_>, name: &[u8]) -> Result<Kind> {
    let found = statat(folder, name, AtFlags::SYMLINK_NOFOLLOW);
    match found.map(|it| FileType::from_raw_mode(it.st_mode)) {
        Ok(FileType::Directory) => Ok(Kind::Folder),
        Ok(FileType::CharacterDevice) => Ok(Kind::Whiteout),
        Ok(_) => Ok(Kind::FileOrSymlink),
        Err(Errno::NOENT) => Ok(Kind::Absent),
        Err(cause) => Err(Error::disk(cause)),
    }
}

fn open_folder(parent: BorrowedFd<'_>, name: &[u8]) -> rustix::io::Result<OwnedFd> {
    openat(parent, name, OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC, Mode::empty())
}

fn timestamps(seconds: i64) -> Timestamps {
    let time = Timespec { tv_sec: seconds, tv_nsec: 0 };
    Timestamps { last_access: time, last_modification: time }
}
