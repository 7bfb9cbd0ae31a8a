//! In whose name an operation is followed.

use headrace_access::Permission;
use headrace_cas::job::platform::matching::TENANT;
use headrace_client::JobSpec;
use tonic::Request;

use crate::auth::{allows, group_of};

/// The gateway speaks to the engine with its own token, so it must itself keep to the caller's.
pub(crate) struct Requester {
    pub(super) group: Option<String>,
    may_execute: bool,
    /// What it asked for, if it began the operation with this call.
    pub(super) spec: Option<JobSpec>,
}

impl Requester {
    pub(crate) fn of<T>(request: &Request<T>) -> Self {
        let group = group_of(request).map(Into::into);
        Self { group, may_execute: allows(request, Permission::Produce), spec: None }
    }

    /// The job with which to go on once `followed` is cancelled or lost, if it may have one.
    pub(super) fn own_spec(&self, followed: &JobSpec) -> Option<JobSpec> {
        let spec = self.spec.as_ref().unwrap_or(followed);
        // Another tenant's job carries that tenant's rights to images and warm processes.
        let own = self.group.as_deref().unwrap_or_default();
        let allowed = self.may_execute && spec.attrs.get(TENANT).is_none_or(|tenant| tenant == own);
        allowed.then(|| spec.clone().group(self.group.as_ref().unwrap_or(&spec.group)))
    }
}
