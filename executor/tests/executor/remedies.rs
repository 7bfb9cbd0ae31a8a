//! What an executor says on a host that refuses namespaces.

use std::env;
use std::process::Command;

use crate::daemon::ROLE;
use crate::rig::{Rig, open_folder_in};

fn assert_refused_with(remedy: &str) {
    let mut rig = Rig::bare(open_folder_in(env::temp_dir()).unwrap());
    let refusal = rig.start("strict", "isolation = 'required'\ncgroups = false").unwrap_err();
    assert!(refusal.to_string().contains(remedy), "{refusal}");
}

/// Runs `setup` with every capability in new user and mount namespaces, and then an executor
/// there as `user`, with none.
fn assert_names(user: u32, setup: &str, remedy: &str) {
    if env::var_os(ROLE).is_some() {
        return assert_refused_with(remedy);
    }
    let in_namespaces = |script: &str| {
        let mut command = Command::new("unshare");
        command.args([format!("--map-user={user}"), format!("--map-group={user}")]);
        command.args(["--mount", "--keep-caps", "sh", "-ec", script]);
        command
    };
    if !in_namespaces("true").status().is_ok_and(|status| status.success()) {
        assert!(env::var_os("HEADRACE_REQUIRE_ISOLATION").is_none(), "no user namespaces here");
        return eprintln!("not run: this host forbids user namespaces");
    }
    let drop_all = "setpriv --bounding-set=-all --inh-caps=-all --ambient-caps=-all";
    let mut again = in_namespaces(&format!("{setup}; exec {drop_all} \"$0\" --exact \"$1\""));
    again.arg(env::current_exe().unwrap()).arg(std::thread::current().name().unwrap());
    let output = again.env(ROLE, "refused").output().unwrap();
    assert!(String::from_utf8_lossy(&output.stdout).contains(" 1 passed"), "{output:?}");
}

#[test]
fn a_limit_of_no_user_namespaces_is_named() {
    let setup = "echo 0 >/proc/sys/user/max_user_namespaces";
    assert_names(1000, setup, "sudo sysctl user.max_user_namespaces=");
}

#[test]
fn a_limit_of_no_network_namespaces_is_named() {
    let setup = "echo 0 >/proc/sys/user/max_net_namespaces";
    assert_names(1000, setup, "sudo sysctl user.max_net_namespaces=");
}

#[test]
fn a_masked_proc_is_named() {
    assert_names(1000, "mount --bind /dev/null /proc/cmdline", "systempaths=unconfined");
}

#[test]
fn root_without_its_capabilities_is_named() {
    assert_names(0, "true", "--privileged");
}

#[test]
#[ignore = "needs a sysctl of the whole host, which only executor/test-in-vm sets"]
fn debians_switch_for_user_namespaces_is_named() {
    if env::var_os("HEADRACE_TEST_DISPOSABLE_HOST").is_none() {
        return eprintln!("not run: this host is not disposable");
    }
    assert_refused_with("sudo sysctl kernel.unprivileged_userns_clone=1");
}
