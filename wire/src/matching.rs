//! The attributes and properties with which a producer or a worker refines matching.
//!
//! A job's are attributes, not properties, so that they never change which queue takes it.

/// Names a property of the job that a worker need not mention. One that does must still match it,
/// unless its value is empty.
pub const OPTIONAL: &str = "headrace.optional";
/// Names a property of the job that `allow_unmatched` does not cover.
pub const OFFERED: &str = "headrace.offered";
/// A `KEY=VALUE` that the worker must offer in just that form.
pub const NEEDS: &str = "headrace.needs";
/// A `KEY=VALUE` that the worker must not offer in just that form.
pub const AVOIDS: &str = "headrace.avoids";
/// The thousandths of a core that the job reserves, unless its properties say.
pub const CPU_MILLIS: &str = "headrace.cpu-millis";
/// The memory that the job reserves, unless its properties say.
pub const MEMORY_BYTES: &str = "headrace.memory-bytes";
/// Names the property that [`MEMORY_BYTES`] comes from. A worker that offers it is not too small.
pub const SIZED_BY: &str = "headrace.sized-by";
/// The group in whose name the job runs. For a token that has a group, the engine sets the value.
pub const TENANT: &str = "headrace.tenant";
/// A worker's property: it takes only jobs that have the property of this name.
pub const EXCLUSIVE: &str = "headrace.exclusive";
