//! The metrics of the HTTP cache.

use std::sync::atomic::Ordering::Relaxed;

use super::text::PrometheusText;
use crate::cache::Counts;

pub(super) fn write(text: &mut PrometheusText, counts: &Counts) {
    text.family("http_cache_lookups_total", "GET and HEAD requests to the HTTP cache.");
    for (kind, counts) in counts.kinds() {
        text.sample(&[("kind", kind), ("result", "hit")], counts.hits.load(Relaxed));
        text.sample(&[("kind", kind), ("result", "miss")], counts.misses.load(Relaxed));
    }
    text.family("http_cache_writes_total", "PUT requests that the HTTP cache has stored.")
        .by("kind", &counts.kinds().map(|(kind, counts)| (kind, counts.writes.load(Relaxed))));
    text.family("http_cache_stored_bytes_total", "The size of those requests' bodies.")
        .value(counts.stored_bytes.load(Relaxed));
    text.family("http_cache_sent_bytes_total", "What the HTTP cache has sent for hits.")
        .value(counts.sent_bytes.load(Relaxed));
}
