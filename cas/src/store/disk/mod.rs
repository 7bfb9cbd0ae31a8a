//! Blobs and results on a local disk, within a size limit. `docs/design/blob-store.md` has the reasons.
//!
//! Small values are appended to packs, and a large one has a file of its own. An index on the disk
//! says where each is, so neither memory nor the time to start follows their number.
//!
//! Three locks are taken in this order. `checkpointing` admits one user of the table's write side.
//! The [`Writer`]'s admits one change of the files and entries. The [`State`]'s is never held over I/O.

mod background;
mod checkpoint;
mod draft;
mod entry;
mod eviction;
mod files;
mod folder;
#[cfg(feature = "fuzzing")]
pub mod fuzzing;
mod layer;
mod ledger;
mod migration;
mod pack;
mod reading;
mod recovery;
mod room;
#[cfg(test)]
mod sim;
mod state;
mod table;
mod writing;

use std::fs::File;
use std::num::NonZeroUsize;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use bytesize::ByteSize;
use lru::LruCache;
use parking_lot::Mutex;

use self::background::{Background, Signal};
use self::checkpoint::Checkpointing;
pub(super) use self::draft::Draft;
use self::draft::Drafts;
pub(super) use self::entry::{NAME_BYTES, Name};
pub(super) use self::eviction::is_disk_full;
use self::files::SystemFiles;
use self::folder::Folder;
pub use self::folder::spread_subfolders;
pub(super) use self::reading::StoredFile;
use self::room::Room;
use self::state::State;
use self::table::{LsmTable, Table};
use self::writing::{Tail, Writer};
use super::Usage;
use super::recent::RecentTrees;
use crate::{Error, Result};

const OPEN_PACKS: NonZeroUsize = NonZeroUsize::new(256).unwrap();
/// A folder of format 1 is listed for this long before the store opens, and then as it serves.
const LISTING_TIME: Duration = Duration::from_millis(250);

/// Cheap to clone. The folder is free again once the last clone has gone.
#[derive(Clone, Debug)]
pub(super) struct Disk {
    shared: Arc<Shared>,
    _background: Arc<Background>,
}

/// Whatever touches a file here blocks.
#[derive(Debug)]
pub(super) struct Shared {
    folder: Folder,
    table: Box<dyn Table>,
    /// The most changes that wait for a checkpoint before one is due.
    checkpoint_changes: usize,
    checkpointing: Mutex<Checkpointing>,
    tail: Mutex<Tail>,
    state: Mutex<State>,
    open_packs: Mutex<LruCache<u64, Arc<File>>>,
    /// Many requests for one unchecked file wait for one of them to hash it.
    checking: [Mutex<()>; 16],
    drafts: Drafts,
    signal: Signal,
    pub(super) recent_trees: RecentTrees,
}

impl std::ops::Deref for Disk {
    type Target = Arc<Shared>;

    fn deref(&self) -> &Arc<Shared> {
        &self.shared
    }
}

impl Disk {
    pub(super) fn open(root: &Path, max_bytes: Option<u64>) -> Result<Self> {
        let folder = Folder::open(root, Arc::new(SystemFiles))?;
        let table = Box::new(LsmTable::open(&root.join("index"))?);
        let room = Room::new(max_bytes, folder.free_bytes()?);
        let shared = Arc::new(Shared::open(folder, table, room, checkpoint::CHANGES)?);
        Ok(Self { _background: Arc::new(Background::start(shared.clone())?), shared })
    }
}

impl Shared {
    fn open(
        folder: Folder,
        table: Box<dyn Table>,
        room: Room,
        checkpoint_changes: usize,
    ) -> Result<Self> {
        let shared = Self {
            state: Mutex::new(State::new(table.ledger()?.unwrap_or_default(), room)),
            folder,
            table,
            checkpoint_changes,
            checkpointing: Mutex::default(),
            tail: Mutex::default(),
            open_packs: Mutex::new(LruCache::new(OPEN_PACKS)),
            checking: Default::default(),
            drafts: Drafts::default(),
            signal: Signal::default(),
            recent_trees: RecentTrees::default(),
        };
        shared.recover()?;
        shared.begin_migration(LISTING_TIME)?;
        shared.writer().evict()?;
        Ok(shared)
    }

    fn writer(&self) -> Writer<'_> {
        Writer { disk: self, tail: self.tail.lock() }
    }

    pub(super) fn usage(&self) -> Usage {
        self.state.lock().usage()
    }

    /// A count that rises before anything is evicted.
    pub(super) fn evictions(&self) -> u64 {
        self.state.lock().evictions
    }

    /// The room that values of these sizes take.
    pub(super) fn charge(&self, sizes: impl Iterator<Item = u64>) -> u64 {
        let room = &self.state.lock().room;
        sizes.map(|size_bytes| room.charge(size_bytes)).fold(0, u64::saturating_add)
    }

    pub(super) fn check_size(&self, size_bytes: u64) -> Result<()> {
        match self.state.lock().room.max_bytes {
            max_bytes if size_bytes <= max_bytes => Ok(()),
            max_bytes => Err(Error::Invalid(format!(
                "a blob of {size_bytes} bytes is larger than the whole store of {}; raise \
                 gateway.max_store_size",
                ByteSize(max_bytes)
            ))),
        }
    }

    /// Whether a value of this size goes into a pack.
    pub(super) fn packs(&self, size_bytes: u64) -> bool {
        self.state.lock().room.packs(size_bytes)
    }
}
