//! The limits that the disk sets for any server.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::time::Instant;

use anyhow::Result;
use headrace_load::{Summary, filler};

use crate::report::Recorder;
use crate::settings::Settings;

const SMALL_BYTES: usize = 512;
const LARGE_BYTES: usize = 1 << 20;

pub(super) fn measure(settings: &Settings, out: &mut Recorder<'_>) -> Result<()> {
    for _ in 0..settings.runs {
        let small = tempfile::tempfile_in(&settings.data)?;
        let large = tempfile::tempfile_in(&settings.data)?;
        // The first pass grows each file, so its syncs also write the file's size.
        for subject in ["append", "overwrite"] {
            let syncs = write_and_sync(&small, SMALL_BYTES, settings.size(2000))?;
            let figures = [("p50_ms", syncs.latency_ms(0.5)), ("p99_ms", syncs.latency_ms(0.99))];
            out.add("sync of 512 bytes", subject, &figures);
            let syncs = write_and_sync(&large, LARGE_BYTES, settings.size(512))?;
            out.add("synced 1 MiB writes", subject, &[("mib_per_second", syncs.jobs_per_second())]);
        }
    }
    Ok(())
}

fn write_and_sync(file: &File, block_bytes: usize, blocks: u64) -> Result<Summary> {
    let block = filler(block_bytes);
    let mut latencies_us = Vec::new();
    let started = Instant::now();
    for index in 0..blocks {
        let write_started = Instant::now();
        file.write_all_at(&block, index * block_bytes as u64)?;
        file.sync_data()?;
        latencies_us.push(write_started.elapsed().as_micros().try_into()?);
    }
    Ok(Summary::new(blocks, started.elapsed(), latencies_us))
}
