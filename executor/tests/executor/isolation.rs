//! What an action can and cannot reach.

use std::fs;
use std::net::TcpListener;
use std::path::PathBuf;

use crate::rig::{Rig, Sleeper, program, sh, visible_folder};

#[test]
fn an_action_sees_only_its_own_processes_files_and_namespaces() {
    let (rig, sleeper) = (Rig::new("slots = 2"), Sleeper::new());
    if !rig.has_namespaces() {
        return;
    }
    let namespaces = "cd /proc/self/ns; readlink ipc mnt net pid";
    let script =
        format!("touch /tmp/a /var/tmp/b /dev/shm/c; {namespaces}; cd /; {}", sleeper.gate());
    let first = rig.submit(sh(script));
    sleeper.await_count(1);
    let leftovers =
        sh("find /tmp /var/tmp /dev/shm -mindepth 1; set /proc/[0-9]*; echo $# processes");
    assert_eq!(rig.stdout(leftovers.clone()), "2 processes\n");
    let second = rig.stdout(sh(namespaces));
    sleeper.wake();
    let first = rig.finish(&first).exits(0).stdout;
    let host =
        ["ipc", "mnt", "net", "pid"].map(|name| fs::read_link(format!("/proc/self/ns/{name}")));
    for (index, host) in host.into_iter().enumerate() {
        let [first, second] =
            [&first, &second].map(|all| PathBuf::from(all.lines().nth(index).unwrap()));
        assert!(first != second && ![first, second].contains(&host.unwrap()));
    }
    assert_eq!(rig.stdout(leftovers), "2 processes\n");
}

#[test]
fn nothing_that_an_action_leaves_in_its_namespaces_reaches_the_next() {
    let rig = Rig::new("slots = 1");
    if !rig.has_namespaces() {
        return;
    }
    let queue = "import ctypes, sys; \
                 print(ctypes.CDLL('librt.so.1').mq_open(b'/q', int(sys.argv[1]), 0o600, None) >= 0)";
    let look = sh(format!(
        "echo $$; find /tmp /var/tmp /dev/shm -mindepth 1; cat /proc/sysvipc/* | wc -l; \
         python3 -c \"{queue}\" 0"
    ));
    rig.run(sh("true")).exits(0);
    let make_queue = format!("python3 -c \"{queue}\" {} | grep True", libc::O_CREAT);
    for trace in [
        "touch /tmp/a",
        "mkdir /var/tmp/.a",
        "touch /dev/shm/a",
        "ipcmk -Q",
        "ipcmk -S 1",
        "ipcmk -M 1",
        &make_queue,
        "sleep 1000 & /bin/true",
    ] {
        rig.run(sh("true")).exits(0);
        rig.run(sh(trace)).exits(0);
        let seen = rig.stdout(look.clone());
        assert_eq!(seen, "2\n3\nFalse\n", "after {trace}");
    }
}

#[test]
fn namespaces_with_no_trace_serve_again_only_if_actions_are_another_user() {
    for settings in ["slots = 1", "slots = 1\nuid = 0"] {
        let rig = Rig::new(settings);
        if !rig.has_namespaces() {
            return;
        }
        // The supervisor's start, in hundredths of a second, after which a new one starts later.
        let started = sh("cut -d' ' -f22 /proc/1/stat; sleep 0.02");
        let is_other_user =
            rig.stdout(sh("id -u")).trim() != rustix::process::geteuid().as_raw().to_string();
        let can_reset_ids = fs::exists("/proc/sys/kernel/ns_last_pid").unwrap();
        let same = rig.stdout(started.clone()) == rig.stdout(started.clone());
        assert_eq!(same, is_other_user && can_reset_ids, "{settings}");
        let online = rig.stdout(started.clone().property("network", "on"));
        assert_ne!(online, rig.stdout(started), "it could have handed out its mounts");
    }
}

/// With `uid = 0` a root daemon's actions own every file here, so only the mounts protect them.
#[test]
fn the_host_is_read_only_and_hidden_paths_stay_hidden() {
    let mut rig = Rig::bare(visible_folder());
    let [public, token, store, engine, data] = ["public", "token", "store", "engine", "main"]
        .map(|name| rig.path(name).display().to_string());
    fs::write(&public, "public").and_then(|()| fs::write(&token, "secret")).unwrap();
    rig.start("main", &format!("uid = 0\nhide = ['{token}', '{store}', '{engine}']")).unwrap();
    if !rig.has_namespaces() {
        return;
    }
    let look =
        sh(format!("set +e; cat {public} {token}; find {store} {engine} {data} -mindepth 1; true"));
    assert_eq!(rig.stdout(look.clone().file("in", "cached")), "public");
    for change in
        [format!("echo bad >{public}"), format!("chmod 0 {public}"), format!("touch {public}2")]
    {
        assert!(rig.run(sh(change)).stderr.contains("Read-only file system"));
    }
    fs::write(rig.path("new"), "rotated")
        .and_then(|()| fs::rename(rig.path("new"), &token))
        .unwrap();
    assert_eq!(rig.stdout(look), "public");
}

#[test]
fn an_action_has_no_privilege_and_cannot_touch_its_supervisor() {
    for settings in ["", "uid = 0"] {
        let rig = Rig::new(settings);
        if !rig.has_namespaces() {
            return;
        }
        let status =
            rig.stdout(program(&["grep", "-E", "^(CapPrm|NoNewPrivs)", "/proc/self/status"]));
        assert_eq!(status, "CapPrm:\t0000000000000000\nNoNewPrivs:\t1\n");
        let script = "test ! -w /proc/sys/kernel/core_pattern; set +e; kill -9 1; cat /proc/1/environ; \
                      readlink /proc/1/fd/*; echo alive";
        assert_eq!(rig.stdout(sh(script)), "alive\n");
        assert!(!settings.is_empty() || rig.stdout(sh("id -u")) != "0\n");
    }
}

#[test]
fn the_network_is_off_unless_asked_for() {
    let rig = Rig::new("slots = 1");
    if !rig.has_namespaces() {
        return;
    }
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port();
    let connect = program(&["bash", "-c", &format!("exec 3<>/dev/tcp/127.0.0.1/{port}")]);
    // A refusal, and no "unreachable", shows that the action's own loopback is up.
    assert!(rig.run(connect.clone()).exits(1).stderr.contains("Connection refused"));
    let packets = sh("awk '/lo:/ { print $3 }' /proc/net/dev");
    assert_eq!(rig.stdout(packets), "0\n", "a network that was used is not passed on");
    rig.run(connect.clone().property("network", "on")).exits(0);
    rig.run(connect.clone().property("dockerNetwork", "standard")).exits(0);
    rig.run(connect.property("network", "off")).exits(1);
}
