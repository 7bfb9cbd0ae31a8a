//! The jobs of a run on Headrace. All that a job has follows from its serial number, so a claimed
//! job can be checked without a record of what was sent.

use std::hash::{BuildHasher, RandomState};

use headrace_client::{Bytes, Claimed, JobSpec, WorkerSpec};

use crate::{Error, Result, filler};

/// An id has the form of one that the client makes: random digits, then a counter, in base 32.
const ID_DIGITS: &[u8; 32] = b"0123456789abcdefghjkmnpqrstvwxyz";
const ID_PREFIX_DIGITS: usize = 13;
const HEX_DIGITS: &[u8; 16] = b"0123456789abcdef";
const GROUP_PREFIX: &str = "team-";
const PROPERTIES: [(&str, &str); 2] = [("ISA", "x86-64"), ("OSFamily", "linux")];
const MNEMONICS: [&str; 5] = ["CppCompile", "CppLink", "Genrule", "Javac", "TestRunner"];
const TARGET_PREFIX: &str = "//services/api:target_";

/// What the jobs of a run have.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum JobKind {
    /// An id, a queue and a payload.
    #[default]
    Plain,
    /// Also a unique key of its own, one of 16 groups, two properties, and two attributes: one of
    /// a few mnemonics, and a target of its own.
    Real,
    /// A plain job with a limit of 1,000 on one of 100,000 keys.
    Limited,
}

#[derive(Clone, Debug)]
pub(crate) struct Jobs {
    pub(crate) kind: JobKind,
    pub(crate) queue: String,
    id_prefix: String,
    /// Keeps the unique keys apart from those of other runs on the same engine.
    key_seed: u64,
    payload: Bytes,
}

impl Jobs {
    pub(crate) fn new(queue: String, payload_bytes: usize) -> Self {
        let mut random = fastrand::Rng::with_seed(RandomState::new().hash_one(&queue));
        let digit = |_| char::from(ID_DIGITS[random.usize(..ID_DIGITS.len())]);
        let id_prefix = (0..ID_PREFIX_DIGITS).map(digit).collect();
        let (key_seed, payload) = (random.u64(..), filler(payload_bytes));
        Self { kind: JobKind::Plain, queue, id_prefix, key_seed, payload }
    }

    /// A worker that can run them.
    pub(crate) fn worker(&self) -> WorkerSpec {
        let mut worker = WorkerSpec::default().queue(&self.queue);
        if self.kind == JobKind::Real {
            worker.properties = PROPERTIES.into_iter().collect();
        }
        worker
    }

    pub(crate) fn job(&self, serial: u64) -> JobSpec {
        let mut job =
            JobSpec::default().id(self.id(serial)).queue(&self.queue).payload(self.payload.clone());
        if self.kind == JobKind::Real {
            job.unique = self.unique_key(serial);
            job.group = numbered(GROUP_PREFIX, serial % 16);
            job.properties = PROPERTIES.into_iter().collect();
            job.attrs.insert("mnemonic", mnemonic(serial));
            job.attrs.insert("target", numbered(TARGET_PREFIX, serial));
        } else if self.kind == JobKind::Limited {
            job = job.limit(numbered("tenant-", serial % 100_000), 1000);
        }
        job
    }

    fn id(&self, serial: u64) -> String {
        let digits = (serial | 1).ilog2() / 5 + 1;
        let mut id = String::with_capacity(ID_PREFIX_DIGITS + digits as usize);
        id.push_str(&self.id_prefix);
        let digit = |place| char::from(ID_DIGITS[(serial >> (5 * place)) as usize % 32]);
        id.extend((0..digits).rev().map(digit));
        id
    }

    fn unique_key(&self, serial: u64) -> String {
        let mut random = fastrand::Rng::with_seed(self.key_seed.wrapping_add(serial));
        let mut key = vec![0; 64];
        for digits in key.as_chunks_mut::<16>().0 {
            let word = random.u64(..);
            *digits = std::array::from_fn(|place| HEX_DIGITS[(word >> (4 * place)) as usize % 16]);
        }
        String::from_utf8(key).unwrap_or_default()
    }

    pub(crate) fn serial(&self, id: &str) -> Result<u64> {
        let add_digit = |serial: u64, digit: u8| {
            let value = ID_DIGITS.binary_search(&digit).ok()?;
            Some(serial.checked_mul(32)? + value as u64)
        };
        let digits = id.strip_prefix(&self.id_prefix).filter(|digits| !digits.is_empty());
        let serial = digits.and_then(|digits| digits.bytes().try_fold(0, add_digit));
        serial.ok_or_else(|| Error::Inconsistent(format!("job {id:?} was never enqueued")))
    }

    /// The serial number of a claimed job, if the job is as it was enqueued.
    pub(crate) fn check(&self, job: &Claimed) -> Result<u64> {
        let serial = self.serial(&job.lease.id)?;
        let altered = |what| Err(Error::Inconsistent(format!("job {serial} has {what}")));
        if job.payload != self.payload {
            return altered("another payload");
        }
        if self.kind == JobKind::Real {
            if !job.properties.iter().eq(PROPERTIES) {
                return altered("other properties");
            }
            let mut attrs = job.attrs.iter();
            let is_intact = attrs.next() == Some(("mnemonic", mnemonic(serial)))
                && attrs
                    .next()
                    .and_then(|(key, value)| Some((key, value.strip_prefix(TARGET_PREFIX)?)))
                    == Some(("target", itoa::Buffer::new().format(serial)))
                && attrs.next().is_none();
            if !is_intact {
                return altered("other attributes");
            }
        }
        Ok(serial)
    }
}

fn mnemonic(serial: u64) -> &'static str {
    MNEMONICS[(serial % MNEMONICS.len() as u64) as usize]
}

fn numbered(prefix: &str, number: u64) -> String {
    [prefix, itoa::Buffer::new().format(number)].concat()
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use headrace_client::Lease;

    use super::*;

    fn real_jobs() -> Jobs {
        Jobs { kind: JobKind::Real, ..Jobs::new("q".into(), 8) }
    }

    fn claimed(job: JobSpec) -> Claimed {
        let claimed = Claimed::default().lease(Lease::default().id(job.id)).payload(job.payload);
        claimed.properties(job.properties).attrs(job.attrs)
    }

    #[test]
    fn real_jobs_have_keys_of_their_own_also_across_runs_and_share_sixteen_groups() {
        let (mut keys, mut groups) = (HashSet::new(), HashSet::new());
        for jobs in [real_jobs(), real_jobs()] {
            for serial in (0..2000).chain([u64::MAX]) {
                let job = jobs.job(serial);
                assert!(job.unique.len() == 64 && keys.insert(job.unique.clone()));
                groups.insert(job.group.clone());
                assert_eq!(jobs.check(&claimed(job)), Ok(serial));
            }
        }
        assert_eq!(groups.len(), 16);
    }

    #[test]
    fn a_job_that_comes_back_altered_fails_the_check() {
        let jobs = real_jobs();
        let job = jobs.job(7);
        for (altered, cause) in [
            (job.clone().id("stranger"), "was never enqueued"),
            (job.clone().payload("other"), "another payload"),
            (job.clone().property("gpu", "1"), "other properties"),
            (job.clone().attr("tool", "bazel"), "other attributes"),
            (job.attrs(jobs.job(12).attrs), "other attributes"),
        ] {
            assert!(jobs.check(&claimed(altered)).unwrap_err().to_string().ends_with(cause));
        }
    }
}
