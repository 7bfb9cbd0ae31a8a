//! Grouping blobs so that many small ones share one call to the store.

use headrace_cas::MAX_BATCH_BYTES;

const MAX_BATCH_BLOBS: usize = 1000;

/// Each group fits in [`MAX_BATCH_BYTES`], or is one large blob.
pub(crate) fn by_size<T>(mut blobs: Vec<T>, size_bytes: fn(&T) -> u64) -> Vec<Vec<T>> {
    blobs.sort_unstable_by_key(size_bytes);
    let mut batches: Vec<Vec<T>> = Vec::new();
    let mut batch_bytes = 0;
    for blob in blobs {
        batch_bytes += size_bytes(&blob);
        match batches.last_mut() {
            Some(batch) if batch_bytes <= MAX_BATCH_BYTES && batch.len() < MAX_BATCH_BLOBS => {
                batch.push(blob);
            }
            _ => {
                batch_bytes = size_bytes(&blob);
                batches.push(vec![blob]);
            }
        }
    }
    batches
}
