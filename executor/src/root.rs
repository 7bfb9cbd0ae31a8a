//! What an action finds at `/`: the host's tools, a container image, or its own inputs.

use crate::action::{CommandPlan, RootChoice};
use crate::fault::{Fault, Result};
use crate::sandbox::{DEFAULT_PATH, Host, RootMount, Run, View};

/// Turns an action's choice into something that a sandbox can mount.
pub(crate) struct Roots {
    isolated: bool,
}

/// A root that stays on the disk for as long as this lives.
pub(crate) struct Root {
    mount: RootMount,
    /// `NAME=value` for the variables that a command gets unless it sets them. The first wins.
    defaults: Vec<String>,
}

impl Roots {
    pub(crate) fn new(host: &Host) -> Self {
        Self { isolated: host.isolated }
    }

    pub(crate) async fn resolve(&self, plan: &CommandPlan) -> Result<Root> {
        let mount = match &plan.root {
            RootChoice::Host => RootMount::Host,
            _ if !self.isolated => {
                let cause = "this executor has no namespaces, which another root needs";
                return Err(Fault::Service(cause.into()));
            }
            RootChoice::Inputs => RootMount::Inputs,
            RootChoice::Image { reference, .. } => {
                return Err(Fault::Service(format!("this executor cannot pull {reference}")));
            }
        };
        Ok(Root { mount, defaults: vec![format!("PATH={DEFAULT_PATH}")] })
    }
}

impl Root {
    /// What the sandbox of `run` must show.
    pub(crate) fn view(&self, run: &Run) -> View {
        View { root: self.mount.clone(), host_network: run.network }
    }

    pub(crate) fn complete_environment(&self, run: &mut Run) {
        let name = |variable: &'_ str| variable.split('=').next().unwrap_or_default().to_owned();
        for default in &self.defaults {
            let prefix = name(default) + "=";
            if !run.environment.iter().any(|variable| variable.starts_with(&prefix)) {
                run.environment.push(default.clone());
            }
        }
        run.environment.sort_by_cached_key(|variable| name(variable));
    }
}
