//! What an action finds at `/`: the host's tools, a container image, or its own inputs.

use std::collections::BTreeMap;
use std::path::Path;

use headrace_cas::proto::{self, Code};
use headrace_images::{Image, Images, Login};

use crate::action::{CommandPlan, RootChoice};
use crate::fault::{Fault, Result};
use crate::sandbox::{DEFAULT_PATH, Host, RootMount, Run, View};
use crate::{Config, Error};

/// Within the executor's data folder.
pub(crate) const IMAGES_FOLDER: &str = "image-layers";

/// Turns an action's choice into something that a sandbox can mount.
pub(crate) struct Roots {
    isolated: bool,
    images: Images,
}

/// A root that stays on the disk for as long as this lives.
pub(crate) enum Root {
    Host,
    Inputs,
    Image(Image),
}

impl Roots {
    /// Blocks.
    pub(crate) fn open(data: &Path, host: &Host, config: &Config) -> Result<Self, Error> {
        let path = data.join(IMAGES_FOLDER);
        let images = Images::open(&path, config.images.clone()).map_err(|error| match error {
            headrace_images::Error::Config(cause) => Error::Config(format!("images.{cause}")),
            other => Error::Data { path, cause: std::io::Error::other(other) },
        })?;
        Ok(Self { isolated: host.isolated, images })
    }

    pub(crate) async fn resolve(&self, plan: &CommandPlan) -> Result<Root> {
        match &plan.root {
            RootChoice::Host => Ok(Root::Host),
            _ if !self.isolated => {
                let cause = "this executor has no namespaces, which another root needs";
                Err(Fault::Service(cause.into()))
            }
            RootChoice::Inputs => Ok(Root::Inputs),
            RootChoice::Image { reference, login } => {
                let login = login.as_ref().map(|(user, password)| Login::new(user, password));
                let reference = reference.parse()?;
                Ok(Root::Image(self.images.get(&reference, &plan.tenant, login.as_ref()).await?))
            }
        }
    }
}

impl From<headrace_images::Error> for Fault {
    fn from(error: headrace_images::Error) -> Self {
        match error {
            // With no details, which would tell Bazel to upload its inputs and try again.
            headrace_images::Error::Refused(cause) => {
                Self::Action(proto::status(Code::FailedPrecondition, cause))
            }
            other => Self::Service(other.to_string()),
        }
    }
}

impl Root {
    /// What the sandbox of `run` must show.
    pub(crate) fn view(&self, run: &Run) -> View {
        let root = match self {
            Self::Host => RootMount::Host,
            Self::Inputs => RootMount::Inputs,
            Self::Image(image) => RootMount::Image(image.layers().iter().map(Into::into).collect()),
        };
        View { root, host_network: run.network }
    }

    /// Adds the image's variables and a `PATH`, wherever the command does not set them.
    pub(crate) fn complete_environment(&self, run: &mut Run) {
        let mut variables = BTreeMap::from([("PATH", DEFAULT_PATH)]);
        if let Self::Image(image) = self {
            variables.extend(image.environment().iter().map(|(name, value)| (&**name, &**value)));
        }
        variables.extend(run.environment.iter().filter_map(|variable| variable.split_once('=')));
        run.environment = variables.iter().map(|(name, value)| format!("{name}={value}")).collect();
    }
}
