//! The list of a job's leases.

use std::ops::{Deref, DerefMut};

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::Run;

/// Most jobs run once, and that lease then needs no allocation of its own. It is read as a `Vec`
/// because a `SmallVec` reserves whatever length the bytes claim.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(from = "Vec<Run>")]
pub(crate) struct Runs(SmallVec<[Run; 1]>);

impl From<Vec<Run>> for Runs {
    fn from(runs: Vec<Run>) -> Self {
        let mut runs = SmallVec::from_vec(runs);
        runs.shrink_to_fit();
        Self(runs)
    }
}

impl Deref for Runs {
    type Target = SmallVec<[Run; 1]>;

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl DerefMut for Runs {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.0
    }
}

#[cfg(test)]
mod tests {
    use headrace_wire::codec;

    use super::*;

    #[test]
    fn no_memory_is_taken_for_leases_that_are_not_there() {
        let mut bytes = Vec::new();
        codec::encode(&(1_u64 << 50), &mut bytes);
        assert_eq!(codec::decode::<Runs>(&bytes).unwrap_err().to_string(), "it is cut short");
    }
}
