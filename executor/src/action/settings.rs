//! Reading what an action's platform asks for, and in whose name it runs.

use headrace_cas::job::ActionJob;
use headrace_cas::job::platform::matching::TENANT;
use headrace_cas::job::platform::{Platform, properties_of};
use headrace_client::Claimed;

use super::{ActionRunner, CommandPlan};
use crate::fault::{Fault, Result};
use crate::platform::is_label;

impl ActionRunner {
    pub(super) async fn plan(&self, action: &ActionJob, job: &Claimed) -> Result<CommandPlan> {
        let load = async { Ok(action.load_messages(&self.cas).await?) };
        let (message, command) = self.within("fetching the command", load).await?;
        let (config, own) = (&self.config, properties_of(&message, &command));
        let Platform { settings, malformed, .. } =
            Platform::of_job(own, &job.properties, |name| is_label(config, name));
        // A value that the table cannot read may still be a label that this executor answers to.
        let answers_to = |name| config.allow_unmatched || config.properties.get(name).is_some();
        if let Some(first) = malformed.iter().find(|it| !answers_to(&it.name)) {
            return Err(Fault::invalid(first.to_string()));
        }
        let tenant = if settings.has_tenant() { self.tenant(job).await? } else { String::new() };
        CommandPlan::new(command, &settings, tenant, action, config)
    }

    /// A job's group will not do by itself, because the builds of a token without one each have
    /// their own. But it is what every engine keeps a token from choosing, so it stands in where
    /// the attribute is missing or unguarded.
    async fn tenant(&self, job: &Claimed) -> Result<String> {
        match job.attrs.get(TENANT) {
            Some(tenant) if self.client.knows_reserved_attributes() => Ok(tenant.into()),
            _ => match self.client.show(&job.lease.id).await {
                Ok(shown) => Ok(shown.spec.group),
                Err(error) => Err(Fault::Service(format!("cannot read the job's group: {error}"))),
            },
        }
    }
}
