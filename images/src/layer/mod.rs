//! Unpacking a layer's archive into a folder in the format of overlay mounts.
//!
//! Of an entry, only the name, kind, content, time and whether it may be run are used. So no
//! owner, setuid bit, device or extended attribute of the archive reaches the disk.

mod writer;

use std::cell::Cell;
use std::io::{self, BufRead, Read};
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};

use bytesize::ByteSize;
use serde::{Deserialize, Serialize};
use sha2::{Digest as _, Sha256};
use tar::{Archive, Entry, EntryType};

use self::writer::Writer;
use crate::digest::Digest;
use crate::error::{Error, Result, refuse, shortened};

const MAX_ENTRIES: usize = 1_000_000;
const MAX_DEPTH: usize = 100;
const MAX_PATH: usize = 2048;
const MAX_NAME: usize = 255;
const MAX_LINK_TARGET: usize = 4095;
/// The archive's reader keeps an entry's long names and attributes in memory.
const MAX_HEADERS_SIZE: u64 = 1 << 20;
/// Headers cost no disk, but a small blob could hold enough of them to keep a thread for hours.
const MAX_ALL_HEADERS_SIZE: u64 = 4 << 30;
/// Writers pad an archive to their block size.
const MAX_PADDING: u64 = 16 << 20;
/// What an entry is taken to cost on disk, and the unit in which content is counted.
const BLOCK: u64 = 4096;

const WHITEOUT_PREFIX: &[u8] = b".wh.";
const OPAQUE_MARKER: &[u8] = b".wh..wh..opq";
/// AUFS kept its own files under such names, and old images still have them.
const AUFS_PREFIX: &[u8] = b".wh..wh.";

/// Is told of each use of the disk beforehand, and may refuse it.
pub(crate) type Charge<'a> = &'a mut dyn FnMut(u64) -> Result<()>;

/// The disk space that is left to one image.
pub(crate) struct Budget {
    limit: u64,
    spent: AtomicU64,
}

impl Budget {
    pub(crate) fn new(limit: u64) -> Self {
        Self { limit, spent: AtomicU64::new(0) }
    }

    pub(crate) fn spend(&self, bytes: u64) -> Result<()> {
        let add = |spent: u64| spent.checked_add(bytes).filter(|it| *it <= self.limit);
        if self.spent.fetch_update(Ordering::Relaxed, Ordering::Relaxed, add).is_err() {
            return refuse(format!("the image is over the cache_size of {}", ByteSize(self.limit)));
        }
        Ok(())
    }
}

/// What unpacking learns of a layer.
#[derive(Clone, Copy, Debug, Deserialize, Serialize)]
pub(crate) struct Unpacked {
    /// The digest of the decompressed archive.
    pub(crate) diff_id: Digest,
    /// The layer's top folder is opaque, which an overlay mount would not notice.
    pub(crate) hides_lower: bool,
}

/// Unpacks `blob` into the empty `folder`. Blocks.
pub(crate) fn unpack(blob: impl BufRead, folder: &Path, charge: Charge<'_>) -> Result<Unpacked> {
    let allowance = Cell::new(MAX_HEADERS_SIZE);
    let inner = decompress(blob).map_err(malformed)?;
    let mut archive = Archive::new(Metered { inner, hasher: Sha256::new(), allowance: &allowance });
    let mut writer = Writer::new(folder, charge)?;
    let mut headers_size = 0;
    for (count, entry) in archive.entries().map_err(malformed)?.enumerate() {
        headers_size += MAX_HEADERS_SIZE - allowance.get();
        if count == MAX_ENTRIES || headers_size > MAX_ALL_HEADERS_SIZE {
            return refuse(format!("it has over {MAX_ENTRIES} entries, or over 4 GiB of headers"));
        }
        let mut entry = entry.map_err(malformed)?;
        let path = entry.path_bytes().into_owned();
        allowance.set(entry.size().saturating_add(1));
        apply(&mut writer, &path, &mut entry).map_err(|cause| {
            cause.about(format_args!("{:?}", shortened(&String::from_utf8_lossy(&path))))
        })?;
        allowance.set(MAX_HEADERS_SIZE);
    }
    let hides_lower = writer.finish()?;
    let mut rest = archive.into_inner();
    allowance.set(MAX_PADDING);
    io::copy(&mut rest, &mut io::sink()).map_err(malformed)?;
    Ok(Unpacked { diff_id: rest.hasher.into(), hides_lower })
}

/// Goes by the first bytes and not by the media type, so that a digest has only one meaning.
fn decompress<'a>(mut blob: impl BufRead + 'a) -> io::Result<Box<dyn Read + 'a>> {
    Ok(match blob.fill_buf()? {
        [0x1f, 0x8b, 8, ..] => Box::new(flate2::bufread::MultiGzDecoder::new(blob)),
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
            Box::new(zstd::Decoder::with_buffer(blob)?)
        }
        _ => Box::new(blob),
    })
}

fn apply(writer: &mut Writer<'_>, path: &[u8], entry: &mut Entry<'_, impl Read>) -> Result<()> {
    let kind = entry.header().entry_type();
    if kind == EntryType::XGlobalHeader {
        return Ok(());
    }
    let names = split(path)?;
    let time = entry.header().mtime().ok().and_then(|it| it.try_into().ok()).unwrap_or(0);
    let is_folder = kind.is_dir() || (kind.is_file() && path.ends_with(b"/"));
    let Some((&name, parents)) = names.split_last() else {
        return if is_folder { Ok(()) } else { refuse("the top of a layer must be a folder") };
    };
    if parents.iter().any(|it| it.starts_with(WHITEOUT_PREFIX)) {
        return refuse("it lies beneath a whiteout");
    }
    writer.enter(parents)?;
    if name == OPAQUE_MARKER {
        return writer.make_opaque();
    }
    match name.strip_prefix(WHITEOUT_PREFIX) {
        Some(_) if name.starts_with(AUFS_PREFIX) => return Ok(()),
        Some(b"" | b"." | b"..") => return refuse("it is a whiteout of nothing"),
        Some(hidden) => return writer.whiteout(hidden),
        None if is_folder => return writer.folder(name, time),
        None => {}
    }
    let target = entry.link_name_bytes().unwrap_or_default().into_owned();
    match kind {
        EntryType::Regular | EntryType::Continuous | EntryType::GNUSparse => {
            let mut attributes = entry.pax_extensions().map_err(malformed)?.into_iter().flatten();
            if attributes.any(|it| it.is_ok_and(|it| it.key_bytes().starts_with(b"GNU.sparse."))) {
                return refuse("sparse files in the PAX format are not supported");
            }
            let is_executable = entry.header().mode().map_err(malformed)? & 0o111 != 0;
            writer.file(name, entry.size(), entry, is_executable, time)
        }
        EntryType::Symlink if !(1..=MAX_LINK_TARGET).contains(&target.len()) => {
            refuse(format!("its target is not 1 to {MAX_LINK_TARGET} bytes"))
        }
        EntryType::Symlink if target.contains(&0) => refuse("its target has a zero byte"),
        EntryType::Symlink => writer.symlink(name, &target, time),
        EntryType::Link => writer.hard_link(name, &split(&target)?),
        // Left out, but it still replaces what a lower layer has under its name.
        EntryType::Char | EntryType::Block | EntryType::Fifo => {
            writer.remove(name).and_then(|()| writer.whiteout(name))
        }
        _ => refuse(format!("its kind {:?} is unknown", char::from(kind.as_byte()))),
    }
}

/// The names along a path. A leading `/` means the top of the layer.
fn split(path: &[u8]) -> Result<Vec<&[u8]>> {
    if path.len() > MAX_PATH || path.contains(&0) {
        return refuse(format!("a path has a zero byte or is over {MAX_PATH} bytes"));
    }
    let names: Vec<_> =
        path.split(|it| *it == b'/').filter(|it| !matches!(*it, b"" | b".")).collect();
    if names.contains(&&b".."[..]) {
        return refuse("a path has `..` in it");
    }
    if names.len() > MAX_DEPTH || names.iter().any(|it| it.len() > MAX_NAME) {
        return refuse(format!(
            "a path is over {MAX_DEPTH} deep or has a name over {MAX_NAME} bytes"
        ));
    }
    Ok(names)
}

fn malformed(cause: io::Error) -> Error {
    Error::Refused(format!("its archive is malformed: {:?}", shortened(&cause.to_string())))
}

/// Hashes what is read, and fails once the allowance is used up.
struct Metered<'a, R> {
    inner: R,
    hasher: Sha256,
    allowance: &'a Cell<u64>,
}

impl<R: Read> Read for Metered<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.inner.read(buffer)?;
        let left = self.allowance.get().checked_sub(count as u64);
        self.allowance.set(left.ok_or_else(|| io::Error::other("too long a header or padding"))?);
        self.hasher.update(&buffer[..count]);
        Ok(count)
    }
}
