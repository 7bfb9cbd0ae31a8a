//! The guides that need outside programs, or root.

use std::fs;

use serde_json::Value;

use crate::harness::guide::Shell;
use crate::harness::in_repository;
use crate::harness::markdown::Page;

/// A shell in what stands for the root of a clone, with Bazel on its path.
fn shell_in_a_clone() -> Shell {
    let mut shell = Shell::start().expect("namespaces");
    let root = in_repository("");
    let root = shlex::try_quote(root.to_str().unwrap()).unwrap();
    shell.run(&format!(
        "PATH={root}/.ci/bin:$PATH\n\
         mkdir -p clone/examples/bazel\n\
         cd clone\n\
         find {root}/examples/bazel -maxdepth 1 -type f -exec cp -t examples/bazel {{}} +"
    ));
    shell
}

#[test]
fn a_first_remote_build_with_bazel() {
    let mut shell = shell_in_a_clone();
    shell.follow(&Page::read("docs/guide/first-remote-build.md"));

    // What the guide says of the dashboard's page of builds.
    let builds = shell.run("curl -fsS http://127.0.0.1:7421/api/v1/builds");
    let builds: Value = serde_json::from_str(&builds).unwrap();
    let builds = builds["builds"].as_array().unwrap().iter();
    let hit_rates: Vec<_> = builds.map(|build| build["cache_hit_rate"].as_f64()).collect();
    assert_eq!(hit_rates, [Some(1.0), Some(0.0)]);
}

#[test]
fn a_team_farm_for_bazel() {
    shell_in_a_clone().follow(&Page::read("docs/guide/team-farm.md"));
}

/// Runs the guide's commands beneath a scratch root. No systemd runs there, so `systemctl` is a
/// function that starts the unit's own command line, with `nobody` for the unit's user.
#[test]
fn the_packaged_engine_starts_from_the_restored_backup() {
    let unit = fs::read_to_string(in_repository("deploy/systemd/headrace-engine.service")).unwrap();
    let setting = |key| unit.lines().find_map(|line| line.strip_prefix(key)).expect(key);
    let (user, state) = (setting("User="), setting("StateDirectory="));
    let relocated = |script: &str| {
        let script = script.replace(&format!(" {user}:{user} "), " nobody:nogroup ");
        script.replace(" /", " ./")
    };
    let service = relocated(&format!(" {}", setting("ExecStart=")));

    let mut shell = Shell::start().expect("namespaces");
    shell.run(&format!(
        r#"install -D "$(command -v headrace)" usr/bin/headrace
        install -D -m 644 /dev/null etc/headrace/headrace.toml
        install -d -o nobody -g nogroup -m 700 var/lib/{state}
        sudo() {{ "$@"; }}
        systemctl() {{
          case $* in
            'start headrace-engine')
              exec 3< <(exec setpriv --reuid nobody --regid nogroup --clear-groups {service} 2>>engine.log)
              ENGINE=$!
              grep -q 'Headrace is ready' <&3 ;;
            'stop headrace-engine') kill $ENGINE && wait $ENGINE ;;
            *) false ;;
          esac
        }}
        systemctl start headrace-engine"#
    ));

    let page = Page::read("docs/guide/backup-and-restore.md");
    let blocks: Vec<_> = page.blocks.iter().filter(|block| block.label == "package").collect();
    let [backup, restore] = blocks[..] else { panic!("{} blocks for the package", blocks.len()) };
    shell.run("headrace enqueue --id before");
    shell.run(&relocated(&backup.body));
    shell.run("headrace enqueue --id after");
    shell.run(&relocated(&restore.body));
    let jobs = shell.run("headrace list --json");
    assert_eq!(serde_json::from_str::<Value>(&jobs).expect(&jobs)["id"], "before");
}
