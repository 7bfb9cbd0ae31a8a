//! What a command has written to stdout and stderr.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;

/// A longer log moves to a file.
const MAX_MEMORY_BYTES: usize = 256 << 10;

/// Stdout and stderr, which may be read while the command runs.
#[derive(Debug)]
pub(crate) struct Logs(pub(crate) [Mutex<Spool>; 2]);

impl Logs {
    /// Each log keeps `max_bytes`, and overflows into a nameless file in `folder`.
    pub(crate) fn new(folder: &Arc<Path>, max_bytes: u64) -> Self {
        let spool = || Spool {
            folder: folder.clone(),
            max_bytes,
            len_bytes: 0,
            memory: Vec::new(),
            file: None,
        };
        Self([Mutex::new(spool()), Mutex::new(spool())])
    }
}

/// One log.
#[derive(Debug)]
pub(crate) struct Spool {
    folder: Arc<Path>,
    max_bytes: u64,
    len_bytes: u64,
    memory: Vec<u8>,
    file: Option<Arc<File>>,
}

impl Spool {
    pub(crate) fn append(&mut self, data: &[u8]) -> io::Result<()> {
        let Some(room) = self.max_bytes.checked_sub(self.len_bytes) else { return Ok(()) };
        if data.len() as u64 <= room {
            return self.write(data);
        }
        self.write(&data[..room as usize])?;
        self.write(format!("\nheadrace: output cut at {} bytes\n", self.max_bytes).as_bytes())
    }

    fn write(&mut self, data: &[u8]) -> io::Result<()> {
        if self.file.is_none() && self.memory.len() + data.len() > MAX_MEMORY_BYTES {
            let mut file = tempfile::tempfile_in(&self.folder)?;
            file.write_all(&std::mem::take(&mut self.memory))?;
            self.file = Some(Arc::new(file));
        }
        match &mut self.file {
            Some(file) => file.write_all(data)?,
            None => self.memory.extend_from_slice(data),
        }
        self.len_bytes += data.len() as u64;
        Ok(())
    }

    pub(crate) fn len_bytes(&self) -> u64 {
        self.len_bytes
    }

    /// The file that holds the whole log, if it is too long for memory.
    pub(crate) fn file(&self) -> Option<Arc<File>> {
        self.file.clone()
    }

    /// Up to `max_bytes` from `offset` on.
    pub(crate) fn read(&self, offset: u64, max_bytes: u64) -> io::Result<Vec<u8>> {
        let len = self.len_bytes.saturating_sub(offset).min(max_bytes) as usize;
        let Some(file) = &self.file else {
            return Ok(self.memory.get(offset as usize..).unwrap_or_default()[..len].to_vec());
        };
        let mut data = vec![0; len];
        file.read_exact_at(&mut data, offset).map(|()| data)
    }
}
