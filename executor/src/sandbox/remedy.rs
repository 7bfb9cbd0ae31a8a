//! Finding out why a host refuses namespaces, and what its operator can do about that.
//!
//! Nearly every cause gives the same error number, so this looks at the host instead.

use std::path::{Path, PathBuf};
use std::{env, fs};

use rustix::thread::{CapabilitySet, UnshareFlags, capabilities, unshare_unsafe};

/// Where the Debian package keeps a profile for `/usr/bin/headrace`.
const PACKAGED_PROFILE: &str = "/usr/share/headrace/apparmor-profile";

/// What decides whether the daemon may make namespaces.
struct Facts {
    /// Where `/proc` is.
    proc: PathBuf,
    program: PathBuf,
    is_root: bool,
    has_sys_admin: bool,
    unshare_is_filtered: bool,
}

/// A sentence or two for each obstacle that the host has.
pub(super) fn for_this_host() -> String {
    let remedies = Facts::gather().remedies();
    if remedies.is_empty() {
        return "Isolation needs Linux 5.12, and either root or unprivileged user namespaces."
            .into();
    }
    remedies.join(" ")
}

impl Facts {
    fn gather() -> Self {
        let held = capabilities(None).map_or(CapabilitySet::empty(), |sets| sets.effective);
        Self {
            proc: "/proc".into(),
            program: env::current_exe().unwrap_or_else(|_| "/usr/bin/headrace".into()),
            is_root: rustix::process::geteuid().is_root(),
            has_sys_admin: held.contains(CapabilitySet::SYS_ADMIN),
            // SAFETY: with no flag the call does nothing, so only a filter can make it fail.
            unshare_is_filtered: unsafe { unshare_unsafe(UnshareFlags::empty()) }.is_err(),
        }
    }

    fn read(&self, path: &str) -> String {
        fs::read_to_string(self.proc.join(path)).unwrap_or_default()
    }

    fn sysctl_is(&self, name: &str, value: &str) -> bool {
        self.read(&format!("sys/{}", name.replace('.', "/"))).trim() == value
    }

    fn remedies(&self) -> Vec<String> {
        let mut found = Vec::new();
        let mut add_if = |holds: bool, remedy: &str| found.extend(holds.then(|| remedy.to_owned()));
        add_if(
            self.is_root && !self.has_sys_admin,
            "The executor is root without CAP_SYS_ADMIN: run its container with `--privileged` \
             (in Kubernetes, `privileged: true`).",
        );
        add_if(
            self.unshare_is_filtered,
            "A seccomp filter forbids namespaces: run the container with `--security-opt \
             seccomp=unconfined`, or take `RestrictNamespaces` and `SystemCallFilter` out of the \
             systemd unit.",
        );
        add_if(
            self.proc_is_masked(),
            "Parts of /proc are masked, so no new one can be mounted: run the container with \
             `--security-opt systempaths=unconfined` (in Kubernetes, `procMount: Unmasked`), or \
             take `ProtectKernelTunables` and `ProtectKernelLogs` out of the systemd unit.",
        );
        let label = self.read("self/attr/current");
        if let Some(profile) = label.trim_end().strip_suffix(" (enforce)") {
            let remedy = format!(
                "The AppArmor profile {profile} may forbid mounts: run the container with \
                 `--security-opt apparmor=unconfined`."
            );
            add_if(true, &remedy);
        }
        if !self.is_root {
            add_if(
                self.sysctl_is("kernel.apparmor_restrict_unprivileged_userns", "1"),
                &self.apparmor_remedy(),
            );
            add_if(
                self.sysctl_is("kernel.unprivileged_userns_clone", "0"),
                "Only root may make user namespaces: run `sudo sysctl \
                 kernel.unprivileged_userns_clone=1`.",
            );
        }
        let user = (!self.is_root).then_some("user");
        for kind in user.into_iter().chain(["mnt", "pid", "ipc", "net", "uts"]) {
            let name = format!("user.max_{kind}_namespaces");
            let remedy = format!("{name} is 0: run `sudo sysctl {name}=16384`.");
            add_if(self.sysctl_is(&name, "0"), &remedy);
        }
        found
    }

    fn apparmor_remedy(&self) -> String {
        let install = if self.program == Path::new("/usr/bin/headrace") {
            format!("copy {PACKAGED_PROFILE}")
        } else {
            format!("write `{}`", profile(&self.program))
        };
        format!(
            "AppArmor restricts user namespaces, as on Ubuntu 24.04: {install} to \
             /etc/apparmor.d/headrace, and run `sudo apparmor_parser -r /etc/apparmor.d/headrace`."
        )
    }

    /// The kernel's own empty folders, such as that for `binfmt_misc`, may have mounts on them.
    fn proc_is_masked(&self) -> bool {
        let mounts = self.read("thread-self/mountinfo");
        let mut places = mounts.lines().filter_map(|line| line.split(' ').nth(4));
        let harmless = ["/proc/sys/fs/binfmt_misc", "/proc/fs/nfsd", "/proc/xen"];
        places.any(|place| place.starts_with("/proc/") && !harmless.contains(&place))
    }
}

/// Lets `program` make user namespaces, and restricts nothing.
fn profile(program: &Path) -> String {
    format!("abi <abi/4.0>, profile headrace {program:?} flags=(unconfined) {{ userns, }}")
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The remedies for an ordinary user, on a host with these files in `/proc`.
    fn remedies(files: &[(&str, &str)], change: impl FnOnce(&mut Facts)) -> Vec<String> {
        let proc = tempfile::tempdir().unwrap();
        for (name, content) in files {
            let path = proc.path().join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, format!("{content}\n")).unwrap();
        }
        let mut facts = Facts {
            proc: proc.path().into(),
            program: "/usr/bin/headrace".into(),
            is_root: false,
            has_sys_admin: false,
            unshare_is_filtered: false,
        };
        change(&mut facts);
        facts.remedies()
    }

    #[test]
    fn a_host_without_obstacles_gets_no_remedy() {
        let files = [
            ("self/attr/current", "unconfined"),
            ("sys/kernel/apparmor_restrict_unprivileged_userns", "0"),
            ("sys/kernel/unprivileged_userns_clone", "1"),
            ("sys/user/max_user_namespaces", "1000"),
            ("thread-self/mountinfo", "1 0 0:1 / /proc rw\n2 1 0:2 / /proc/sys/fs/binfmt_misc rw"),
        ];
        assert_eq!(remedies(&files, |_| ()), [""; 0]);
    }

    #[test]
    fn ubuntus_restriction_gets_a_profile_for_the_program_that_runs() {
        let files = [("sys/kernel/apparmor_restrict_unprivileged_userns", "1")];
        assert!(remedies(&files, |_| ())[0].contains(PACKAGED_PROFILE));
        let own = remedies(&files, |facts| facts.program = "/home/a b/headrace".into());
        assert!(own[0].contains(r#"headrace "/home/a b/headrace" flags=(unconfined) { userns, }"#));
        let as_root = remedies(&files, |facts| (facts.is_root, facts.has_sys_admin) = (true, true));
        assert_eq!(as_root, [""; 0]);
    }

    #[test]
    fn a_default_container_gets_a_remedy_for_each_obstacle() {
        let files = [
            ("self/attr/current", "docker-default (enforce)"),
            ("thread-self/mountinfo", "1 0 0:1 / /proc rw\n2 1 0:2 /null /proc/kcore rw"),
        ];
        let found =
            remedies(&files, |facts| (facts.is_root, facts.unshare_is_filtered) = (true, true));
        let flags = ["--privileged", "seccomp=", "systempaths=", "apparmor="];
        assert_eq!(found.len(), flags.len());
        assert!(found.iter().zip(flags).all(|(remedy, flag)| remedy.contains(flag)), "{found:?}");
    }
}
