//! The requests of the job cycle and their replies, read and written where they lie.
//!
//! The bytes are those of [`Request`] and [`Reply`](crate::Reply). Making and dropping those values
//! would cost the engine more than deciding them.

mod job;
mod lease;
mod reader;
mod reply;
mod rules;

use serde::de::Error as _;

pub use self::job::{Job, JobList, Jobs};
pub use self::lease::{Claim, Lease, Renew, Report, Work};
pub use self::reader::{PairIter, Pairs, Texts};
pub use self::reply::{Claimed, Enqueued, Envelope, JobStatus, List, ReplyWriter};
pub use self::rules::{Quota, Rule, RuleSet, Rules, StoredRules};
pub(crate) use self::rules::{STORED_RULES, stored_rules_len};
use crate::Request;
use crate::codec::{self, DecodeError};
use crate::version::{Reach, Version};

// Positions in `Request`.
pub const ENQUEUE: u32 = 1;
pub const CLAIM: u32 = 2;
pub const RENEW: u32 = 3;
pub const REPORT: u32 = 4;
pub const WORK: u32 = 33;

/// A [`RequestFrame`](crate::frame::RequestFrame).
#[derive(Debug)]
pub struct Frame<'a> {
    pub id: u64,
    pub resent_after: Option<u64>,
    pub request: RequestView<'a>,
}

#[derive(Debug)]
pub enum RequestView<'a> {
    Enqueue(Jobs<'a>),
    /// For [`Claim::read`], which needs to know the connection's last worker.
    Claim(&'a [u8]),
    Renew(Renew<'a>),
    Report(Report<'a>),
    Work(Work<'a>),
    /// None of the above.
    Other(Box<Request>),
}

/// Reads the body of a frame that a client of this version sent.
#[inline]
pub fn read(mut body: &[u8], version: Version) -> Result<Frame<'_>, DecodeError> {
    let (id, resent_after) = codec::decode_next(&mut body)?;
    let mut contents = body;
    let tag = codec::decode_next(&mut contents)?;
    let in_place = matches!(tag, ENQUEUE | CLAIM | RENEW | REPORT | WORK);
    if in_place && !version.is_newest() && may_lack(version, tag) {
        codec::decode_for::<Request>(version, body)?;
    }
    let request = match tag {
        ENQUEUE => RequestView::Enqueue(Jobs::read(contents)?),
        CLAIM => RequestView::Claim(contents),
        RENEW => RequestView::Renew(codec::decode(contents)?),
        REPORT => RequestView::Report(codec::decode(contents)?),
        WORK => {
            let work = Work::read(contents)?;
            let last_id = u64::checked_add(id, work.statuses() as u64);
            last_id.ok_or_else(|| DecodeError::custom("the ids of its parts overflow"))?;
            RequestView::Work(work)
        }
        _ => RequestView::Other(codec::decode_for(version, body)?),
    };
    Ok(Frame { id, resent_after, request })
}

/// Whether a request with this tag can hold something that `version` lacks.
fn may_lack(version: Version, tag: u32) -> bool {
    version.lacks().filter(|it| it.reach > Reach::Replies).any(|it| match it.owner {
        "Request" => it.position == tag,
        "Work" => tag == WORK,
        _ => true,
    })
}
