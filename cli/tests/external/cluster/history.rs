//! What the clients were told, in the order in which they heard it, and what must hold of that.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Mutex;

use headrace_client::{JobInfo, State};

/// The number of facts that were known when a request was sent.
pub(super) type Sent = usize;

#[derive(Clone, Debug)]
pub(super) enum Fact {
    Enqueued {
        id: String,
    },
    Claimed {
        id: String,
        token: u64,
        sent: Sent,
    },
    Renewed {
        id: String,
        token: u64,
        sent: Sent,
    },
    /// The result is the token, as text.
    Accepted {
        id: String,
        token: u64,
    },
    Rejected {
        token: u64,
    },
    Seen {
        id: String,
        state: Option<State>,
        sent: Sent,
    },
}

#[derive(Default)]
pub(super) struct History(Mutex<Vec<Fact>>);

/// Where in the history each thing about a job became known.
#[derive(Default)]
struct Known {
    enqueued: Option<usize>,
    /// With the token.
    claims: Vec<(usize, u64)>,
    accepted: Option<(usize, u64)>,
}

impl History {
    pub(super) fn now(&self) -> Sent {
        self.0.lock().unwrap().len()
    }

    pub(super) fn add(&self, fact: Fact) {
        self.0.lock().unwrap().push(fact);
    }

    pub(super) fn count(&self, is: impl Fn(&Fact) -> bool) -> usize {
        self.0.lock().unwrap().iter().filter(|fact| is(fact)).count()
    }

    /// The job that a stale node is most likely to be wrong about.
    pub(super) fn latest_job(&self) -> Option<String> {
        self.0.lock().unwrap().iter().rev().find_map(|fact| match fact {
            Fact::Enqueued { id } | Fact::Accepted { id, .. } => Some(id.clone()),
            _ => None,
        })
    }

    /// Checks each fact against those known before its request, and all against the final `jobs`.
    pub(super) fn check(&self, jobs: &BTreeMap<String, JobInfo>) {
        let facts = self.0.lock().unwrap();
        let (mut known, mut tokens) = (BTreeMap::<&str, Known>::new(), BTreeSet::new());
        let mut rejected = BTreeSet::new();
        for (at, fact) in facts.iter().enumerate() {
            match *fact {
                Fact::Enqueued { ref id } => known.entry(id).or_default().enqueued = Some(at),
                Fact::Claimed { ref id, token, sent } | Fact::Renewed { ref id, token, sent } => {
                    let job = known.entry(id).or_default();
                    let has_ended = job.accepted.is_some_and(|(at, _)| at < sent);
                    let is_fenced =
                        job.claims.iter().any(|&(at, newer)| at < sent && newer > token);
                    assert!(!has_ended && !is_fenced, "a stale leader answered: {fact:?}");
                    if matches!(fact, Fact::Claimed { .. }) {
                        assert!(tokens.insert(token), "a token was given twice: {fact:?}");
                        job.claims.push((at, token));
                    }
                }
                Fact::Accepted { ref id, token } => {
                    let earlier = known.entry(id).or_default().accepted.replace((at, token));
                    assert_eq!(earlier, None, "{id} has two accepted results");
                }
                Fact::Rejected { token } => _ = rejected.insert(token.to_string()),
                Fact::Seen { ref id, state, sent } => {
                    let job = known.entry(id).or_default();
                    let must_exist = job.enqueued.is_some_and(|at| at < sent);
                    let must_be_done = job.accepted.is_some_and(|(at, _)| at < sent);
                    assert!(state.is_some() || !must_exist, "a stale read: {fact:?}");
                    assert!(
                        state == Some(State::Completed) || !must_be_done,
                        "a stale read: {fact:?}"
                    );
                }
            }
        }
        for (id, job) in known {
            let last = jobs.get(id).unwrap_or_else(|| panic!("{id} was acknowledged, and is lost"));
            let result = String::from_utf8_lossy(&last.result);
            assert_eq!((last.state, &last.spec.payload[..]), (State::Completed, id.as_bytes()));
            assert!(job.claims.iter().any(|(_, token)| token.to_string() == result), "{last:?}");
            assert!(job.accepted.is_none_or(|(_, token)| token.to_string() == result), "{last:?}");
            assert!(!rejected.contains(&*result), "a rejected result was kept: {last:?}");
        }
    }
}
