//! A simulated file: what the page cache shows, and what the platter holds.

use std::collections::BTreeMap;

use fastrand::Rng;

use crate::storage::disk::SECTOR_BYTES;

#[derive(Default)]
pub(crate) struct SimFile {
    pub cache: Vec<u8>,
    platter: Vec<u8>,
    /// Each length since the last sync, the synced one first. Empty if it has not changed.
    lengths: Vec<usize>,
    /// By offset, each content that a sector has had since it was last clean.
    dirty: BTreeMap<usize, Vec<Vec<u8>>>,
}

fn put(into: &mut Vec<u8>, offset: usize, bytes: &[u8]) {
    into.resize(into.len().max(offset + bytes.len()), 0);
    into[offset..offset + bytes.len()].copy_from_slice(bytes);
}

impl SimFile {
    pub(super) fn write(&mut self, offset: usize, bytes: &[u8]) {
        let end = offset + bytes.len();
        if end > self.cache.len() {
            self.resize(end);
        }
        put(&mut self.cache, offset, bytes);
        for start in (offset / SECTOR_BYTES * SECTOR_BYTES..end).step_by(SECTOR_BYTES) {
            let sector = self.cache[start..self.cache.len().min(start + SECTOR_BYTES)].to_vec();
            self.dirty.entry(start).or_default().push(sector);
        }
    }

    /// A write that stops at the last sector boundary before the file offset `reached`.
    pub(super) fn write_part(&mut self, offset: usize, bytes: &[u8], reached: usize) {
        let len = (reached / SECTOR_BYTES * SECTOR_BYTES).saturating_sub(offset);
        if len > 0 {
            self.write(offset, &bytes[..len]);
        }
    }

    pub(super) fn truncate(&mut self, len: usize) {
        self.resize(len);
    }

    fn resize(&mut self, len: usize) {
        if self.lengths.is_empty() {
            self.lengths.push(self.cache.len());
        }
        self.lengths.push(len);
        self.cache.resize(len, 0);
    }

    pub(super) fn sync(&mut self) {
        for (start, versions) in std::mem::take(&mut self.dirty) {
            put(&mut self.platter, start, &versions[versions.len() - 1]);
        }
        self.platter.resize(self.cache.len(), 0);
        self.lengths.clear();
    }

    /// As Linux does: the pages are marked clean, whether or not they reached the disk.
    pub(super) fn fail_sync(&mut self, rng: &mut Rng) {
        self.land_some(0.5, rng);
    }

    /// Each sector reaches the platter with the chance `keep`, in any of its versions.
    fn land_some(&mut self, keep: f64, rng: &mut Rng) {
        for (start, versions) in std::mem::take(&mut self.dirty) {
            if rng.f64() < keep {
                put(&mut self.platter, start, &versions[rng.usize(..versions.len())]);
            }
        }
    }

    /// Drops some clean sectors from the cache, which shows what a failed sync left on the disk.
    pub(super) fn evict(&mut self, rng: &mut Rng) {
        for (index, sector) in self.cache.chunks_mut(SECTOR_BYTES).enumerate() {
            let start = index * SECTOR_BYTES;
            if !self.dirty.contains_key(&start) && rng.bool() {
                let stored = self.platter.get(start..).unwrap_or_default();
                let len = stored.len().min(sector.len());
                sector[..len].copy_from_slice(&stored[..len]);
                sector[len..].fill(0);
            }
        }
    }

    pub(super) fn cut_power(&mut self, keep: f64, rng: &mut Rng) {
        self.land_some(keep, rng);
        let len = rng.choice(self.lengths.drain(..)).unwrap_or(self.cache.len());
        self.platter.resize(len, 0);
        self.cache = self.platter.clone();
    }

    /// Changes the stored bytes behind the engine's back.
    pub(crate) fn damage(&mut self, change: impl Fn(&mut Vec<u8>)) {
        change(&mut self.cache);
        change(&mut self.platter);
    }
}
