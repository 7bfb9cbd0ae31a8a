//! Keeping a client that is tied to a group away from the jobs of other groups.

use headrace_wire::{Refusal, RefusalKind, Request, Target};

use crate::core::{Call, Core};

impl Core {
    /// A set belongs to the group of its oldest retained job.
    #[inline]
    pub(in crate::core) fn check_ownership(
        &self,
        call: Call,
        request: &Request,
    ) -> Result<(), Refusal> {
        let (what, name, slot) = match request {
            Request::Cancel(id)
            | Request::Rerun(id)
            | Request::Force(id)
            | Request::Prioritize(Target::Job(id), _) => ("job", id, self.find(id)),
            Request::CancelSet(name)
            | Request::SealSet(name)
            | Request::Prioritize(Target::Set(name), _) => {
                let oldest = self.db.sets.find(name).and_then(|set| self.members(set, 0).next());
                ("set", name, oldest.map(|(_, slot)| slot))
            }
            _ => return Ok(()),
        };
        match (&self.clients.principal(call.reply_to).group, slot) {
            (Some(own), Some(slot)) if **self.db.groups.name(self.db.jobs[slot].group) != **own => {
                let cause = format!("{what} {name:?} is not of the access token's group, {own:?}");
                Err(Refusal::new(RefusalKind::Forbidden, cause))
            }
            _ => Ok(()),
        }
    }
}
