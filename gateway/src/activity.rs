//! What a gateway has done: in all, and for each recent build. None of it is durable.

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::SystemTime;

use futures_util::StreamExt;
use headrace_cas::proto::Message;
use headrace_cas::proto::longrunning::{Operation, operation};
use headrace_cas::proto::reapi::ExecuteResponse;
use headrace_client::limits::MAX_NAME_BYTES;
use lru::LruCache;
use parking_lot::Mutex;

use crate::caller::Caller;
use crate::room::{Room, Shortage};
use crate::service::Replies;

const MAX_BUILDS: NonZeroUsize = NonZeroUsize::new(1000).unwrap();
const MAX_FAILURES: usize = 20;

/// Counts of cache lookups and of `Execute` calls.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counts {
    /// Lookups and `Execute` calls that the action cache answered.
    pub cache_hits: u64,
    /// Lookups that it could not answer.
    pub cache_misses: u64,
    /// `Execute` calls that became, or joined, a job.
    pub executions: u64,
    /// Those that still wait for their result.
    pub open: u64,
    /// Those whose command exited with 0.
    pub succeeded: u64,
    /// Those that got any other result. A call that was dropped counts as neither.
    pub failed: u64,
}

impl Counts {
    /// The share of actions that the cache answered, if there was any action. Some clients look
    /// an action up before they execute it, and others do only one of the two.
    pub fn cache_hit_rate(&self) -> Option<f64> {
        let actions = self.cache_hits + self.cache_misses.max(self.executions);
        (actions > 0).then(|| self.cache_hits as f64 / actions as f64)
    }
}

/// The requests of one invocation of a build tool. Its texts are the client's, cut to 255 bytes.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Build {
    /// The id that the tool gave the invocation. Its jobs have it as their `invocation` attribute.
    pub invocation: String,
    /// The tool's name and version.
    pub tool: String,
    /// The `x-headrace-repository` header.
    pub repository: String,
    /// The `x-headrace-branch` header.
    pub branch: String,
    /// Its first lookup or execution, in Unix milliseconds.
    pub started_ms: u64,
    /// Its latest.
    pub active_ms: u64,
    /// What it asked for, and got.
    pub counts: Counts,
    /// The job and the target of its first 20 failed actions.
    pub failures: Vec<(String, String)>,
}

/// A view of a gateway's work. Cheap to clone.
#[derive(Clone, Debug)]
pub struct Activity {
    tables: Arc<Mutex<Tables>>,
    pub(crate) room: Arc<Room>,
}

#[derive(Debug)]
struct Tables {
    total: Counts,
    builds: LruCache<String, Build>,
}

impl Activity {
    pub(crate) fn new() -> Self {
        let tables = Tables { total: Counts::default(), builds: LruCache::new(MAX_BUILDS) };
        Self { tables: Arc::new(tables.into()), room: Arc::default() }
    }

    /// How often the store has had no room.
    pub fn shortage(&self) -> Shortage {
        self.room.shortage()
    }

    /// Counts and logs a write that another front on the same store has refused for lack of room.
    pub fn note_refusal(&self, cause: &str) {
        self.room.note_refusal(cause);
    }

    /// The counts since the gateway started.
    pub fn total(&self) -> Counts {
        self.tables.lock().total
    }

    /// The 1,000 builds that were active last, newest first.
    pub fn builds(&self) -> Vec<Build> {
        let mut builds: Vec<_> = self.tables.lock().builds.iter().map(|it| it.1.clone()).collect();
        builds.sort_by(|a, b| (b.started_ms, &b.invocation).cmp(&(a.started_ms, &a.invocation)));
        builds
    }

    /// One of those builds.
    pub fn build(&self, invocation: &str) -> Option<Build> {
        self.tables.lock().builds.peek(invocation).cloned()
    }

    pub(crate) fn count_lookup(&self, caller: &Caller, hit: bool) {
        self.count(caller, |counts| {
            *if hit { &mut counts.cache_hits } else { &mut counts.cache_misses } += 1;
        });
    }

    /// Passes on the updates of an `Execute` call, and counts how it ends.
    pub(crate) fn count_execution(
        &self,
        caller: Caller,
        job: String,
        updates: Replies<Operation>,
    ) -> Replies<Operation> {
        self.count(&caller, |counts| {
            counts.executions += 1;
            counts.open += 1;
        });
        let mut call = OpenCall { activity: self.clone(), caller, job, ended: false };
        updates.inspect(move |update| call.see(update.as_ref().ok())).boxed()
    }

    fn count(&self, caller: &Caller, change: impl Fn(&mut Counts)) {
        let now_ms = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64;
        let mut tables = self.tables.lock();
        change(&mut tables.total);
        if caller.invocation.is_empty() {
            return;
        }
        let build = tables.builds.get_or_insert_mut_ref(cut(&caller.invocation), || Build {
            invocation: cut(&caller.invocation).into(),
            tool: cut(format!("{} {}", caller.tool, caller.tool_version).trim()).into(),
            repository: cut(&caller.repository).into(),
            branch: cut(&caller.branch).into(),
            started_ms: now_ms,
            ..Build::default()
        });
        build.active_ms = now_ms;
        change(&mut build.counts);
    }
}

fn cut(text: &str) -> &str {
    &text[..text.floor_char_boundary(MAX_NAME_BYTES)]
}

struct OpenCall {
    activity: Activity,
    caller: Caller,
    job: String,
    ended: bool,
}

impl OpenCall {
    fn see(&mut self, update: Option<&Operation>) {
        if let Some(operation::Result::Response(any)) = update.and_then(|it| it.result.as_ref()) {
            let response = ExecuteResponse::decode(&*any.value).unwrap_or_default();
            let ran = response.status.is_none_or(|status| status.code == 0);
            self.end(Some(ran && response.result.is_some_and(|result| result.exit_code == 0)));
        }
    }

    fn end(&mut self, succeeded: Option<bool>) {
        if std::mem::replace(&mut self.ended, true) {
            return;
        }
        self.activity.count(&self.caller, |counts| {
            // The build may have left the table and come back.
            counts.open = counts.open.saturating_sub(1);
            counts.succeeded += u64::from(succeeded == Some(true));
            counts.failed += u64::from(succeeded == Some(false));
        });
        if succeeded == Some(false)
            && let Some(build) =
                self.activity.tables.lock().builds.peek_mut(cut(&self.caller.invocation))
            && build.failures.len() < MAX_FAILURES
        {
            build.failures.push((self.job.clone(), cut(&self.caller.target).into()));
        }
    }
}

impl Drop for OpenCall {
    fn drop(&mut self) {
        self.end(None);
    }
}

#[cfg(test)]
mod tests {
    use futures_util::stream;

    use super::*;

    fn caller(invocation: impl ToString) -> Caller {
        Caller { invocation: invocation.to_string(), ..Caller::default() }
    }

    #[test]
    fn the_table_keeps_the_builds_that_were_active_last() {
        let activity = Activity::new();
        for index in 0..3000 {
            activity.count_lookup(&caller("long"), index % 4 != 0);
            activity.count_lookup(&caller(index), false);
        }
        assert_eq!(activity.builds().len(), MAX_BUILDS.get());
        assert_eq!(activity.build("0"), None);
        assert_eq!(activity.build("long").unwrap().counts.cache_hit_rate(), Some(0.75));
        assert_eq!(activity.total().cache_misses, 3750);
    }

    #[test]
    fn a_dropped_call_is_neither_open_nor_failed() {
        let activity = Activity::new();
        let call = activity.count_execution(caller("a"), "job".into(), stream::pending().boxed());
        assert_eq!(activity.total().open, 1);
        drop(call);
        let expected = Counts { executions: 1, ..Counts::default() };
        assert_eq!(activity.build("a").unwrap().counts, expected);
    }
}
