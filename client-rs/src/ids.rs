//! Job ids made by the client, so that a resent enqueue names the same job.

use std::sync::atomic::{AtomicU64, Ordering};

/// Lower case only, and without the letters that read as digits.
const DIGITS: &[u8; 32] = b"0123456789abcdefghjkmnpqrstvwxyz";
const DIGIT_BITS: u32 = 5;
const MAX_DIGITS: u32 = u64::BITS.div_ceil(DIGIT_BITS);

/// Makes ids of 64 random bits, the same for the client's life, followed by a counter.
pub(crate) struct JobIds {
    prefix: String,
    next: AtomicU64,
}

impl JobIds {
    pub(crate) fn new(random: u64) -> Self {
        let mut prefix = String::new();
        push_digits(&mut prefix, random, MAX_DIGITS);
        Self { prefix, next: AtomicU64::new(1) }
    }

    pub(crate) fn next(&self) -> String {
        let count = self.next.fetch_add(1, Ordering::Relaxed);
        let digits = (u64::BITS - count.leading_zeros()).div_ceil(DIGIT_BITS);
        let mut id = String::with_capacity(self.prefix.len() + digits as usize);
        id.push_str(&self.prefix);
        push_digits(&mut id, count, digits);
        id
    }
}

fn push_digits(out: &mut String, value: u64, digits: u32) {
    for place in (0..digits).rev() {
        out.push(char::from(DIGITS[(value >> (place * DIGIT_BITS)) as usize % DIGITS.len()]));
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn ids_are_short_plain_and_distinct_across_clients() {
        let mut seen = HashSet::new();
        for ids in [0, 1, 32, u64::MAX].map(JobIds::new) {
            for id in std::iter::repeat_with(|| ids.next()).take(2000) {
                assert!(id.len() <= 16 && id.bytes().all(|byte| byte.is_ascii_alphanumeric()));
                assert!(seen.insert(id));
            }
        }
    }
}
