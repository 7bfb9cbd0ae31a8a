//! What an executor offers: what it detects of its machine, and what it is told.

use std::env::consts::{ARCH, OS};
use std::fs;
use std::num::NonZero;

use headrace_cas::job::platform::{
    BLOCK_NETWORK, CHROOT, DOCKER_NETWORK, IMAGE, MAX_MEMORY, NETWORK, POLICY, PULLS_IMAGES,
    READS_TABLE, WRAPPER, matching,
};
use headrace_client::{Properties, WorkerSpec};
use rustix::process::{getegid, geteuid};

use crate::sandbox::Host;
use crate::{Config, sandbox};

/// The properties by which an action asks for the network, and the values that do.
const NETWORK_KEYS: [(&str, &[&str]); 2] =
    [(NETWORK, &["on", "external"]), (DOCKER_NETWORK, &["standard", "bridge"])];
const NOBODY: u32 = 65534;

pub(crate) fn slots(config: &Config) -> u32 {
    config.slots.unwrap_or_else(cores)
}

/// Whether the executor only matches on a property that it could otherwise act on. Its operator
/// has then said that the host is what such an action asks for.
pub(crate) fn is_label(config: &Config, name: &str) -> bool {
    ([IMAGE, CHROOT, POLICY].contains(&name) && config.properties.get(name).is_some())
        || (name == IMAGE && config.allow_unmatched)
}

pub(crate) fn describe(config: &Config, host: &Host, tag: &str) -> WorkerSpec {
    let mut properties = config.properties.clone();
    for (key, value) in detect(config, host).iter() {
        if config.properties.get(key).is_none() {
            properties.insert(key, value);
        }
    }
    for key in &config.exclusive {
        properties.insert(matching::EXCLUSIVE, key);
    }
    let host = || format!("{}-{tag}", rustix::system::uname().nodename().to_string_lossy());
    let mut spec = WorkerSpec::default();
    spec.name = config.name.clone().unwrap_or_else(host);
    spec.queues = config.queues.clone();
    spec.selector = config.selector.clone();
    spec.properties = properties;
    spec.resources = config.resources.clone();
    spec.allow_unmatched = config.allow_unmatched;
    spec.kind = headrace_cas::job::KIND.into();
    spec
}

fn detect(config: &Config, host: &Host) -> Properties {
    // The REAPI lexicon's name, then Go's.
    let (isa, arch) = match ARCH {
        "x86_64" => ("x86-64", "amd64"),
        "aarch64" => ("arm-a64", "arm64"),
        other => (other, other),
    };
    let mut found: Properties =
        [("OSFamily", OS), ("ISA", isa), ("Arch", arch), ("Arch", ARCH)].into_iter().collect();
    found.insert("cores", cores().to_string());
    if let Some(bytes) = memory_bytes() {
        found.insert(MAX_MEMORY, bytes.to_string());
    }
    for name in config.process_wrappers.keys() {
        found.insert(WRAPPER, name);
        found.insert(POLICY, name);
    }
    for (key, on) in NETWORK_KEYS {
        for value in on.iter().filter(|_| config.allow_network).chain(&["off"]) {
            found.insert(key, *value);
        }
    }
    if config.allow_network {
        ["true", "false"].into_iter().for_each(|value| found.insert(BLOCK_NETWORK, value));
    }
    found.insert(READS_TABLE.0, READS_TABLE.1);
    if host.isolated {
        found.insert(CHROOT, ".");
        let has_registry = config.images.registries.as_ref().is_none_or(|list| !list.is_empty());
        if has_registry && !is_label(config, IMAGE) && !config.input_root_as_root {
            found.insert(IMAGE, "*");
            found.insert(READS_TABLE.0, PULLS_IMAGES);
        }
    }
    // To mention a key would narrow what `allow_unmatched` takes.
    if !config.allow_unmatched {
        describe_sandbox(host, &mut found);
    }
    found
}

/// An action cannot choose its user or its kind of sandbox, but it can choose an executor by them.
fn describe_sandbox(host: &Host, found: &mut Properties) {
    let kinds: &[&str] =
        if host.isolated { &["sandbox", "oci", "docker", "podman"] } else { &["none"] };
    kinds.iter().for_each(|kind| found.insert("workload-isolation-type", *kind));
    let own = (geteuid().as_raw(), getegid().as_raw());
    let (uid, gid) = host.identity.map_or(own, |identity| (identity.uid, identity.gid));
    found.insert("unixUID", uid.to_string());
    found.insert("unixGID", gid.to_string());
    found.insert("dockerUser", uid.to_string());
    found.insert("dockerUser", format!("{uid}:{gid}"));
    match uid {
        0 => {
            found.insert("dockerUser", "root");
            found.insert("dockerRunAsRoot", "true");
        }
        NOBODY => found.insert("dockerUser", "nobody"),
        _ => {}
    }
}

/// Honours the CPU affinity and a cgroup's quota.
fn cores() -> u32 {
    std::thread::available_parallelism().map_or(1, NonZero::get) as u32
}

pub(crate) fn memory_bytes() -> Option<u64> {
    let table = fs::read_to_string("/proc/meminfo").ok()?;
    let installed = sandbox::field(&table, "MemTotal:")? * 1024;
    Some(installed.min(sandbox::memory_limit_bytes().unwrap_or(u64::MAX)))
}
