//! Learning at start-up what kind of sandbox this host allows.

use std::os::unix::fs::{MetadataExt, chown};
use std::path::{Path, PathBuf};
use std::{env, fs};

use super::cgroup::Parents;
use super::seccomp::Filter;
use super::{Identity, Sandbox, View, remedy};
use crate::{Config, Error, Isolation};

/// Where tools keep credentials beneath the daemon's home.
const HOME_SECRETS: &[&str] = &[
    ".aws",
    ".azure",
    ".config/gcloud",
    ".docker",
    ".git-credentials",
    ".gnupg",
    ".kube",
    ".netrc",
    ".ssh",
];

/// What every slot's sandbox is made of.
#[derive(Debug)]
pub(crate) struct Host {
    pub(crate) isolated: bool,
    /// Who commands run as, if not as the daemon's user.
    pub(crate) identity: Option<Identity>,
    pub(super) cgroups: Option<&'static Parents>,
    pub(super) filter: Option<Filter>,
    pub(super) hide: Vec<PathBuf>,
    pub(super) tmp_bytes: u64,
}

impl Host {
    /// Finds the strongest sandbox that works by starting one in `work`, and says what it lacks.
    pub(crate) fn probe(config: &Config, data: &Path, work: &Path) -> Result<Self, Error> {
        let mut host = Self {
            isolated: config.isolation != Isolation::Off,
            identity: other_identity(config, work),
            cgroups: None,
            filter: filter(config),
            hide: hidden_paths(config, data)?,
            tmp_bytes: config.tmp_size.0,
        };
        // First, because version 2 enables no controller while a keeper is in the daemon's cgroup.
        let cgroups = config.cgroups.then(Parents::delegated);
        if host.isolated
            && let Err(cause) = Sandbox::start(&host, work, &View::default())
        {
            let remedy = remedy::for_this_host();
            if config.isolation == Isolation::Required {
                return Err(Error::Sandbox(format!(
                    "isolation is required, but {cause}. {remedy}"
                )));
            }
            tracing::warn!(
                %cause,
                %remedy,
                "this host forbids namespaces, so actions are NOT isolated from it or from each \
                 other; set isolation = \"required\" to refuse to run like this"
            );
            host.isolated = false;
        }
        if !host.isolated {
            if !work.ancestors().all(is_open_to_all) && host.identity.take().is_some() {
                tracing::warn!("other users cannot reach the data folder, so actions run as root");
            }
            Sandbox::start(&host, work, &View::default())
                .map_err(|cause| Error::Sandbox(cause.to_string()))?;
        }
        if let Some(parents) = cgroups {
            let tried = parents.and_then(|parents| {
                host.cgroups = Some(parents);
                Sandbox::start(&host, work, &View::default())
            });
            if let Err(cause) = tried {
                tracing::info!(%cause, "no cgroup is delegated; limits hold by watching usage");
                host.cgroups = None;
            }
        }
        Ok(host)
    }
}

fn filter(config: &Config) -> Option<Filter> {
    if let Err(cause) = Filter::check_support() {
        tracing::warn!(
            %cause,
            "this host has no seccomp filters, so actions can make any system call, and pass keys \
             to each other through the kernel's keyrings"
        );
        return None;
    }
    Some(if config.seccomp { Filter::Full } else { Filter::KeyringsOnly })
}

/// Root in a container may have no other user to become.
fn other_identity(config: &Config, work: &Path) -> Option<Identity> {
    if !rustix::process::geteuid().is_root() || config.uid == 0 {
        return None;
    }
    let Config { uid, gid, .. } = *config;
    let tried = tempfile::tempdir_in(work).and_then(|trial| chown(&trial, Some(uid), Some(gid)));
    if let Err(cause) = &tried {
        tracing::warn!(%cause, "cannot use uid {uid}, so actions run as root without capabilities");
    }
    tried.ok().map(|()| Identity { uid, gid })
}

fn is_open_to_all(folder: &Path) -> bool {
    fs::metadata(folder).is_ok_and(|found| found.mode() & 0o001 != 0)
}

fn hidden_paths(config: &Config, data: &Path) -> Result<Vec<PathBuf>, Error> {
    let home = env::home_dir().filter(|home| home.is_absolute());
    let mut paths = vec![data.to_owned()];
    paths.extend(home.iter().flat_map(|home| HOME_SECRETS.iter().map(|name| home.join(name))));
    for path in config.hide.iter().chain(&config.images.logins_file) {
        let unusable = |cause| Error::Config(format!("cannot hide {path:?}: {cause}"));
        paths.push(std::path::absolute(path).map_err(unusable)?);
    }
    Ok(paths)
}
