//! An action sees what a local build would: ordinary tools give the same answers in both.

use std::fs::{self, File, FileTimes, Permissions};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::Path;
use std::process::Command;
use std::time::{Duration, UNIX_EPOCH};

use headrace_cas::proto::Code;

use crate::large_inputs::{INVENTORY, with_large};
use crate::rig::{Action, MODES, Rig, Sleeper, sh};

const INPUT_TIME: u64 = 946_684_800;
/// `a`, `b` and `tool` are equal, which a cache must not let show.
const FILES: [(&str, &str, u32); 5] = [
    ("in/a", "echo same\n", 0o444),
    ("in/b", "echo same\n", 0o444),
    ("in/sub/tool", "echo same\n", 0o555),
    ("in/sub/empty", "", 0o444),
    ("in/main.c", "int main(void) { return 3; }\n", 0o444),
];
/// Each must succeed locally. A host without one of the programs skips its line.
const SCRIPTS: &[(&str, &str)] = &[
    ("cp", "cp -a in w; chmod u+w w/a; echo edit >>w/a; cat w/a w/b"),
    ("cp", "cp -al in w; stat -c %h w/a in/b; cp -p in/a c; stat -c '%a %Y' c"),
    ("cp", "cp -u in/a in/b; cp in/a in/b.new; cmp in/a in/b; test ! in/a -ef in/b"),
    ("tar", "tar -c --sort=name --owner=0 --group=0 in/a in/b in/sub in/link | cksum"),
    ("tar", "tar -cf t.tar in/a in/b; tar -tvf t.tar | cut -c1-10; tar -df t.tar"),
    ("ln", "ln in/a out; stat -c %h out in/a in/b; chmod u+w out; echo x >out; cat in/a in/b"),
    ("ln", "ln -f in/a in/b; ln in/link l; readlink l; stat -c %h in/a"),
    ("chmod", "chmod +x in/a; in/a; test ! -x in/b; chmod -R u+w in; echo x >in/b; cat in/a"),
    ("chown", "chown -hR $(id -u):$(id -g) in; find in ! -user $(id -u) | wc -l"),
    ("touch", "touch in/a; test in/a -nt in/b; touch -h -d @5 in/link; stat -c %Y in/link in/b"),
    ("mv", "mv in/a in/c; mv in/sub moved; mv in all; ls all/c moved; cat all/b"),
    ("rm", "rm -rf in; mkdir in; ls -A in; rmdir in"),
    ("sed", "sed -i s/same/other/ in/a; cat in/a in/b; stat -c %a in/a"),
    ("gzip", "gzip in/a; cksum <in/a.gz; gunzip in/a.gz; cat in/a; stat -c %Y in/a"),
    ("du", "du -bc in/a in/b in/sub/tool; find in -type f -links +1; find in -samefile in/a"),
    ("find", "find in -xdev ! -type d | wc -l; find in -newer in/a; find -L in -name tool"),
    ("stat", "stat -c '%n %a %h %s %X %Y' in/a in/sub/*; stat -c %d . in in/a | uniq | wc -l"),
    ("install", "install -D -m 644 -p in/a o/p/a; install -C in/a o/p/a; stat -c %a o/p/a"),
    ("diff", "cp -r in w; diff -r in w; diff -u in/a in/main.c | tail -n 2"),
    ("realpath", "realpath --relative-to=. in/link in/sub/../b; cd in/sub; cd -P ..; ls a"),
    ("flock", "flock in/a flock -n in/b true; flock in/a sh -c '! flock -n in/a true'"),
    ("truncate", "chmod u+w in/a; truncate -s 2 in/a; dd if=in/b of=in/a bs=1 seek=2; cat in/a"),
    ("mkfifo", "mkfifo in/p; cat in/a >in/p & cat in/p; cat /dev/stdin <in/b >/dev/stdout"),
    ("mktemp", "d=$(mktemp -d); cp -a in/sub $d; $d/sub/tool; rm -rf $d; mktemp -p in >/dev/null"),
    (
        "make",
        "printf 'o: in/a\\n\\tcp $< $@\\nin/b: in/a\\n\\tfalse' >Makefile; make -s o in/b; make -q o",
    ),
    ("cc", "cc -o m in/main.c; ./m || echo $?; cc -c in/main.c; ar rcs l.a main.o; ar t l.a"),
    ("git", "git init -q .; git add in/a in/b in/sub in/link; git write-tree; git diff --stat"),
    ("perl", "perl -pi -e s/same/x/ in/b; perl -e 'print -O \"in/a\", (stat \"in/a\")[3, 9]'"),
    ("python3", "python3 -m zipfile -c z.zip in/a in/b in/sub/tool; cksum <z.zip"),
    (
        "python3",
        "python3 -c 'import shutil; shutil.copytree(\"in\", \"w\"); shutil.rmtree(\"in\")'; ls w/sub",
    ),
    (
        "python3",
        "python3 -c 'import os; os.rename(\"in/a\", \"a\"); os.link(\"in/b\", \"b\")'; cat a b",
    ),
    (
        "python3",
        "python3 -c 'import socket as s; s.socket().bind((s.gethostname(), 0)); s.getfqdn()'",
    ),
    (
        "python3",
        "python3 -c 'import multiprocessing as m, pty; pty.openpty(); print(m.Pool(2).map(abs, [-1]))'",
    ),
];

/// In an overlay that an ordinary user mounts, the kernel gives a new hard link an inode number of
/// its own, and refuses to rename a folder of a layer. The manual states both limits.
const SCRIPTS_BEYOND_A_USERS_OVERLAY: &[(&str, &str)] = &[
    ("ln", "ln in/a out; test out -ef in/a; tar -cf t.tar in/a out; tar -tvf t.tar | cut -c1"),
    ("perl", "perl -e 'rename \"in/sub\", \"moved\" or die'; ls moved"),
];

fn with_inputs(script: &str, is_large: bool) -> Action {
    let action = if is_large { with_large(sh(script), "in", "") } else { sh(script) };
    FILES.iter().fold(action.symlink("in/link", "a"), |action, &(path, content, mode)| match mode {
        0o555 => action.executable(path, content),
        _ => action.file(path, content),
    })
}

/// The files of [`with_inputs`], as a checkout that is read-only and has one time would hold them.
fn check_out(folder: &Path, is_large: bool) {
    let large = (0..300).filter(|_| is_large);
    let large = large.map(|n| (format!("in/d{}/f{n}", n % 10), format!("{}\n", n % 7), 0o444));
    let small = FILES.map(|(path, content, mode)| (path.to_owned(), content.to_owned(), mode));
    let time = UNIX_EPOCH + Duration::from_secs(INPUT_TIME);
    for (path, content, mode) in large.chain(small) {
        let path = folder.join(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, content).unwrap();
        fs::set_permissions(&path, Permissions::from_mode(mode)).unwrap();
        let times = FileTimes::new().set_accessed(time).set_modified(time);
        File::open(path).unwrap().set_times(times).unwrap();
    }
    symlink("a", folder.join("in/link")).unwrap();
    let finish = format!(
        "find . -type d -exec chmod 755 {{}} +; find . ! -type f | xargs touch -h -d @{INPUT_TIME}"
    );
    locally(folder, &finish).unwrap();
}

fn locally(folder: &Path, script: &str) -> Result<String, String> {
    let mut shell = Command::new("sh");
    shell.args(["-ec", &format!("umask 022; {script}")]).current_dir(folder).env_clear();
    let ran = shell.env("PATH", "/usr/local/bin:/usr/bin:/bin").output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    if ran.status.success() { Ok(text(ran.stdout)) } else { Err(text(ran.stderr)) }
}

fn compare_with_local(is_large: bool, modes: &[&str]) {
    let rigs: Vec<_> = modes.iter().copied().map(Rig::new).collect();
    let mut compared = 0;
    let is_users_overlay = is_large && !rustix::process::geteuid().is_root();
    let beyond = SCRIPTS_BEYOND_A_USERS_OVERLAY.iter().filter(|_| !is_users_overlay);
    for (program, script) in SCRIPTS.iter().chain(beyond) {
        let folder = tempfile::tempdir().unwrap();
        if locally(folder.path(), &format!("command -v {program}")).is_err() {
            continue;
        }
        check_out(folder.path(), is_large);
        let expected = locally(folder.path(), script).unwrap_or_else(|it| panic!("{script}: {it}"));
        for (rig, mode) in rigs.iter().zip(modes) {
            let done = rig.run(with_inputs(script, is_large));
            let seen = (done.result.exit_code, &done.stdout);
            assert_eq!(seen, (0, &expected), "{mode}: {script}\n{}", done.stderr);
        }
        compared += 1;
    }
    assert!(compared >= 20);
}

#[test]
fn tools_behave_on_copied_inputs_as_they_do_locally() {
    compare_with_local(false, &["", "uid = 0", "isolation = 'off'\ncgroups = false"]);
}

#[test]
fn tools_behave_on_mounted_inputs_as_they_do_locally() {
    compare_with_local(true, &[""]);
}

#[test]
fn no_time_of_an_input_tells_of_earlier_actions() {
    // Listing a folder, or following a link, may itself count as an access.
    let look = "stat -c '%X %Y' . in in/sub o o/p in/a in/link in/sub/tool | uniq";
    for (mode, is_large) in MODES.map(|mode| (mode, false)).into_iter().chain([("", true)]) {
        let rig = Rig::new(mode);
        let run = |script: &str| rig.stdout(with_inputs(script, is_large).output("o/p/out"));
        let fixed = format!("{INPUT_TIME} {INPUT_TIME}\n");
        assert_eq!(run(look), fixed, "{mode}");
        for earlier in
            [INVENTORY, "touch in/sub/new in/a; touch -h in/link", "touch -a in/sub/tool"]
        {
            run(earlier);
            assert_eq!(run(look), fixed, "{mode}: after {earlier}");
        }
    }
}

#[test]
fn the_private_network_looks_like_a_small_host() {
    let rig = Rig::new("");
    if !rig.has_namespaces() {
        return;
    }
    let script = "uname -n; cat /etc/hostname; getent ahostsv4 $(uname -n) | cut -d' ' -f1 | uniq; \
                  ls /sys/class/net; cat /sys/class/net/lo/mtu; test -d /sys/devices/system/cpu";
    // Kernels with tunnel drivers give every network an idle interface of each.
    let listed = rig.stdout(sh("tail -n +3 /proc/net/dev | cut -d: -f1 | tr -d ' ' | sort"));
    assert_eq!(rig.stdout(sh(script)), format!("headrace\nheadrace\n127.0.1.1\n{listed}65536\n"));

    let script = "uname -n; cat /etc/hosts; ls /sys/class/net";
    let on_the_host = locally(Path::new("/"), script).unwrap();
    assert_eq!(rig.stdout(sh(script).property("network", "on")), on_the_host);
}

#[test]
fn a_timeout_lets_every_process_say_its_last_words() {
    for mode in MODES {
        let (rig, sleeper) = (Rig::new(&format!("{mode}\nkill_grace = '2min'")), Sleeper::new());
        // The outer shell dies of the signal at once, as Bazel's test wrapper may.
        let script =
            format!("sh -c 'trap \"sleep 0.1; echo stacks; exit\" TERM; {sleeper} & wait'; :");
        let done = rig.run(sh(script).with(|action| action.timeout = Duration::from_secs(2)));
        let done = done.fails(Code::DeadlineExceeded, "timed out after 2s");
        assert_eq!((&*done.stdout, done.result.exit_code), ("stacks\n", 128 + libc::SIGTERM));
        assert_eq!(sleeper.processes(), []);
    }
}
