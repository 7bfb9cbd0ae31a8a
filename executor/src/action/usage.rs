//! What a command used, for its client and for the engine.

use std::time::Duration;

use headrace_cas::proto::reapi::ExecutedActionMetadata;
use headrace_cas::proto::{self, Message, protobuf};
use headrace_client::Size;

use crate::sandbox::Finished;

const TYPE_NAME: &str = "headrace.v1.ResourceUsage";
/// Over a shorter run, the ratio of CPU time to wall time is mostly noise.
const MIN_MEASURED_TIME: Duration = Duration::from_millis(500);

/// What a command and all its descendants used. Each result has one in its `auxiliary_metadata`,
/// as the message `headrace.v1.ResourceUsage`.
#[derive(Clone, Copy, PartialEq, Eq, Message)]
#[non_exhaustive]
pub struct ResourceUsage {
    /// The most memory that they held at once.
    #[prost(uint64, tag = "1")]
    pub peak_memory_bytes: u64,
    /// CPU time in their own code.
    #[prost(uint64, tag = "2")]
    pub user_time_us: u64,
    /// CPU time in the kernel.
    #[prost(uint64, tag = "3")]
    pub system_time_us: u64,
}

impl ResourceUsage {
    /// The usage in a result's metadata, if it has any.
    pub fn find(metadata: &ExecutedActionMetadata) -> Option<Self> {
        let is_usage = |any: &&protobuf::Any| any.type_url.rsplit('/').next() == Some(TYPE_NAME);
        Self::decode(&*metadata.auxiliary_metadata.iter().find(is_usage)?.value).ok()
    }
}

pub(super) fn for_client(finished: &Finished) -> protobuf::Any {
    let usage = ResourceUsage {
        peak_memory_bytes: finished.peak_memory_bytes,
        user_time_us: finished.user_time.as_micros() as u64,
        system_time_us: finished.system_time.as_micros() as u64,
    };
    proto::any(TYPE_NAME, &usage)
}

pub(super) fn for_engine(finished: &Finished) -> Size {
    let size = Size::default().memory_bytes(finished.peak_memory_bytes);
    if finished.wall_time < MIN_MEASURED_TIME {
        return size;
    }
    let cores = (finished.user_time + finished.system_time).div_duration_f64(finished.wall_time);
    size.cpu_millis((cores * 1000.0) as u64)
}

#[cfg(test)]
mod tests {
    use headrace_fixtures::{Fixtures, Protobuf};

    use super::*;

    #[test]
    fn every_field_keeps_its_format() {
        let fixtures = Fixtures::of(env!("CARGO_MANIFEST_DIR"));
        fixtures.check("resource-usage", &Protobuf::<ResourceUsage>::default());
        let type_url = for_client(&Finished::default()).type_url;
        assert_eq!(type_url, "type.googleapis.com/headrace.v1.ResourceUsage");
    }

    #[test]
    fn cpu_is_the_mean_over_a_run_long_enough_to_measure() {
        let size = |wall_ms| {
            let time = Duration::from_millis(wall_ms);
            let busy = Finished { user_time: time, system_time: time / 2, ..Finished::default() };
            for_engine(&Finished { wall_time: time, peak_memory_bytes: 7, ..busy })
        };
        assert_eq!((size(2000).cpu_millis, size(2000).memory_bytes), (1500, 7));
        assert_eq!((size(20).cpu_millis, size(20).memory_bytes), (0, 7));
    }
}
