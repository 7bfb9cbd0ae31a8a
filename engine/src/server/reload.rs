//! Reading the policy again, off the loop and one reload at a time, so that the last one wins.

use std::{io, thread};

use crossbeam_channel::{Sender, bounded};
use headrace_wire::{Refusal, RefusalKind};

use super::handle::{Mailbox, Notice};
use super::options::ReadPolicy;
use crate::core::ConnId;

const MAX_WAITING_RELOADS: usize = 256;

/// Who waits for a reload.
pub(super) enum ReloadRequester {
    Client { conn: ConnId, id: u64 },
    Handle(Sender<Result<Vec<String>, String>>),
}

pub(super) struct Reloader(Option<Sender<ReloadRequester>>);

impl Reloader {
    /// The thread ends with the `Reloader`. Nobody waits for it, as `read_policy` may hang.
    pub(super) fn start(read_policy: Option<ReadPolicy>, mailbox: Mailbox) -> io::Result<Self> {
        let Some(read_policy) = read_policy else { return Ok(Self(None)) };
        let (ask, requesters) = bounded(MAX_WAITING_RELOADS);
        thread::Builder::new().name("engine-reload".into()).spawn(move || {
            for requester in requesters {
                mailbox.post(Notice::Reloaded(requester, read_policy()));
            }
        })?;
        Ok(Self(Some(ask)))
    }

    pub(super) fn ask(&self, requester: ReloadRequester) -> Result<(), Refusal> {
        let no_file = || Refusal::invalid("the engine was started without a config file to reload");
        self.0.as_ref().ok_or_else(no_file)?.try_send(requester).map_err(|_| {
            Refusal::new(RefusalKind::Unavailable, "too many reloads are waiting already")
        })
    }
}
