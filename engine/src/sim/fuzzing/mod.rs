//! What the fuzz targets run. Each function takes any bytes, and panics only on a fault.

mod folder;
mod frames;
mod input;
mod records;

pub use folder::damaged_folder;
pub use frames::frames;
pub use records::damaged_records;

use super::world::World;

/// Bytes past this many would only make a run longer than the simulator's own.
const MAX_COURSE_BYTES: usize = 256;

/// A simulation whose commands and faults the bytes steer, checked by the model.
pub fn commands(input: &[u8]) {
    let mut input = input::FuzzInput(input);
    let seed = input.number();
    World::new(seed).run_along(input.take(MAX_COURSE_BYTES));
}
