//! Keeping a client that is tied to a group away from the jobs of other groups.

use headrace_wire::{Refusal, RefusalKind, Request, Target};

use super::Call;
use crate::core::View;
use crate::core::state::Slot;

/// Groups share the names of sets, so a set is a group's only while all its retained jobs are.
pub(in crate::core) fn check_ownership(
    view: View<'_>,
    call: Call<'_>,
    request: &Request,
) -> Result<(), Refusal> {
    let Some(own) = call.group else { return Ok(()) };
    let group = view.state.groups.find(own);
    let is_foreign = |slot: Slot| Some(view.state.job(slot).group) != group;
    let cause = match request {
        Request::Cancel(id)
        | Request::Rerun(id)
        | Request::Force(id)
        | Request::Prioritize(Target::Job(id), _)
            if view.find(id).is_some_and(is_foreign) =>
        {
            format!("job {id:?} is not of the access token's group, {own:?}")
        }
        Request::CancelSet(name)
        | Request::SealSet(name)
        | Request::Prioritize(Target::Set(name), _) => {
            let Some(set) = view.state.sets.find(name) else { return Ok(()) };
            let mut members = view.scheduler.members(set, 0).map(|(_, slot)| slot);
            let Some(slot) = members.find(|&slot| is_foreign(slot)) else { return Ok(()) };
            let id = view.state.job(slot).id();
            format!("set {name:?} has the job {id:?}, not of the access token's group, {own:?}")
        }
        _ => return Ok(()),
    };
    Err(Refusal::new(RefusalKind::Forbidden, cause))
}
