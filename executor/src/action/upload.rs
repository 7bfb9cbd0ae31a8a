//! Sending an action's outputs to the store, with bounded memory and open files.

use std::collections::HashMap;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt, stream};
use headrace_cas::{Cas, Digest, DigestFunction, MAX_BATCH_BYTES};
use parking_lot::Mutex;

use super::room::RoomWait;
use crate::fault::{Result, blocking};
use crate::sandbox::Spool;
use crate::slot::Slot;
use crate::workspace::Blob;

/// Up to this size, sending blobs costs less than asking whether the store has them.
const MAX_UNASKED_BYTES: u64 = 64 << 10;
const MAX_UPLOADS: usize = 4;

/// Adds a log to the blobs. Blocks.
pub(super) fn add_log(
    blobs: &mut HashMap<Digest, Blob>,
    log: &Spool,
    function: DigestFunction,
) -> Result<Digest> {
    let (digest, blob) = match log.file() {
        Some(file) => (Digest::of_file(function, &file)?, Blob::Open(file)),
        None => {
            let data = log.read(0, u64::MAX)?;
            (Digest::of(function, &data), Blob::Memory(data.into()))
        }
    };
    blobs.insert(digest, blob);
    Ok(digest)
}

pub(super) async fn upload(
    cas: &Cas,
    slot: &Arc<Mutex<Slot>>,
    mut blobs: HashMap<Digest, Blob>,
    wait: RoomWait,
) -> Result<()> {
    let mut wanted: Vec<_> = blobs.keys().copied().collect();
    if wanted.iter().map(Digest::size_bytes).sum::<u64>() > MAX_UNASKED_BYTES {
        wanted = cas.missing(&wanted).await?;
    }
    let wanted = wanted.into_iter().filter_map(|digest| blobs.remove_entry(&digest));
    let batches = crate::batch::by_size(wanted.collect(), |(digest, _)| digest.size_bytes());
    let uploads = batches.into_iter().map(|batch| upload_batch(cas, slot.clone(), batch, wait));
    stream::iter(uploads.collect::<Vec<_>>()).buffer_unordered(MAX_UPLOADS).try_collect().await
}

async fn upload_batch(
    cas: &Cas,
    slot: Arc<Mutex<Slot>>,
    batch: Vec<(Digest, Blob)>,
    wait: RoomWait,
) -> Result<()> {
    match &batch[..] {
        [(digest, Blob::Open(file))] => {
            return wait.run(|| cas.upload(*digest, file.clone())).await;
        }
        [(digest, Blob::Workspace(path))] if digest.size_bytes() > MAX_BATCH_BYTES => {
            let path = path.clone();
            let file = blocking(move || Ok(Arc::new(slot.lock().open_output(&path)?))).await?;
            return wait.run(|| cas.upload(*digest, file.clone())).await;
        }
        _ => {}
    }
    let in_memory = batch.iter().all(|(_, blob)| matches!(blob, Blob::Memory(_)));
    let load = move || {
        let load_one = |(digest, blob): (Digest, Blob)| {
            let file = match blob {
                Blob::Memory(data) => return Ok((digest, data)),
                Blob::Workspace(path) => Arc::new(slot.lock().open_output(&path)?),
                Blob::Open(file) => file,
            };
            let mut data = vec![0; digest.size_bytes() as usize];
            file.read_exact_at(&mut data, 0)?;
            Ok((digest, data.into()))
        };
        batch.into_iter().map(load_one).collect::<Result<Vec<_>>>()
    };
    let blobs = if in_memory { load() } else { blocking(load).await }?;
    wait.run(|| cas.write(blobs.clone())).await
}
