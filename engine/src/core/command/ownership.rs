//! Keeping a client that is tied to a group away from the jobs of other groups.

use headrace_wire::{Refusal, RefusalKind, Request, Target};

use super::Call;
use crate::core::View;

/// A set belongs to the group of its oldest retained job.
pub(in crate::core) fn check_ownership(
    view: View<'_>,
    call: Call<'_>,
    request: &Request,
) -> Result<(), Refusal> {
    let (what, name, slot) = match request {
        Request::Cancel(id)
        | Request::Rerun(id)
        | Request::Force(id)
        | Request::Prioritize(Target::Job(id), _) => ("job", id, view.find(id)),
        Request::CancelSet(name)
        | Request::SealSet(name)
        | Request::Prioritize(Target::Set(name), _) => {
            let oldest =
                view.state.sets.find(name).and_then(|set| view.scheduler.members(set, 0).next());
            ("set", name, oldest.map(|(_, slot)| slot))
        }
        _ => return Ok(()),
    };
    match (call.group, slot) {
        (Some(own), Some(slot)) if **view.state.groups.name(view.state.job(slot).group) != *own => {
            let cause = format!("{what} {name:?} is not of the access token's group, {own:?}");
            Err(Refusal::new(RefusalKind::Forbidden, cause))
        }
        _ => Ok(()),
    }
}
