//! Trees that are large enough to be cached as layers and mounted.

use std::fs;
use std::path::PathBuf;

use headrace_cas::proto::{Code, Message, PreconditionFailure, reapi};

use crate::rig::{Action, Rig, Sleeper, digest, eventually, sh};

/// Enough for a layer.
const FILES: usize = 300;
const IS_MOUNTED: &str = "test $(stat -f -c %T .) = overlayfs";
/// All that an action can learn about its inputs, but for inode numbers and change times.
pub(crate) const INVENTORY: &str = "find . ! -type d -printf '%p %y %m %U %n %s %T@ %l\\n' | sort; \
    find . -type d -printf '%p %m %U %T@\\n' | sort; find . -type f | sort | xargs cat | cksum";

/// Adds a large folder, whose contents depend on `salt`.
pub(crate) fn with_large(action: Action, path: &str, salt: &str) -> Action {
    (0..FILES).fold(action, |action, number| {
        let content = format!("{salt}{}\n", number % 7);
        action.file(&format!("{path}/d{}/f{number}", number % 10), content)
    })
}

/// `None` on a host that cannot mount them.
fn mounting(settings: &str) -> Option<Rig> {
    let rig = Rig::new(settings);
    let mounts = rig.has_namespaces()
        && rig.run(with_large(sh(IS_MOUNTED), "probe", "probe")).result.exit_code == 0;
    assert!(mounts || std::env::var_os("HEADRACE_REQUIRE_ISOLATION").is_none(), "no overlays here");
    mounts.then_some(rig)
}

fn layers(rig: &Rig) -> Vec<PathBuf> {
    let all = fs::read_dir(rig.path("main/work")).unwrap().map(|entry| entry.unwrap().path());
    all.filter(|path| path.file_name().unwrap().to_str().unwrap().starts_with("layer-")).collect()
}

#[test]
fn a_shared_folder_is_moved_to_each_actions_path_and_not_copied() {
    let Some(rig) = mounting("") else { return };
    let inodes = ["a/b/c", "other", "a/b", "a/b/c"].map(|path| {
        let action = sh(format!("{IS_MOUNTED}; stat -c '%i %z' {path}/data/d0/f0"));
        rig.stdout(with_large(
            action.file(&format!("{path}/own"), path),
            &format!("{path}/data"),
            "",
        ))
    });
    assert!(inodes.iter().all(|inode| *inode == inodes[0]), "{inodes:?}");
    assert_eq!(layers(&rig).len(), 2);
}

#[test]
fn a_folder_that_differs_in_one_file_costs_that_file() {
    let Some(rig) = mounting("") else { return };
    let inodes = ["one", "two", "six"].map(|name| {
        let action = sh(format!("test $(cat {name}/own) = {name}; stat -c '%i %z' {name}/d0/f0"));
        rig.stdout(with_large(action, name, "").file(&format!("{name}/own"), name))
    });
    assert!(inodes.iter().all(|inode| *inode == inodes[0]), "{inodes:?}");
}

#[test]
fn actions_that_run_at_once_share_a_layer_only_at_the_same_path() {
    let (Some(rig), sleeper) = (mounting("slots = 3"), Sleeper::new()) else { return };
    let running = ["same", "same", "other"].map(|path| {
        let script =
            format!("chmod u+w {path}/d0/f0; echo $$ >>{path}/d0/f0; {}; ", sleeper.gate());
        rig.submit(with_large(sh(format!("{script} ls; wc -l <{path}/d0/f0")), path, ""))
    });
    sleeper.await_count(3);
    assert_eq!(layers(&rig).len(), 3, "the probe's, and one for each path");
    for left in (0..3).rev() {
        sleeper.wake();
        sleeper.await_count(left);
    }
    let seen = running.map(|id| rig.finish(&id).exits(0).stdout);
    assert_eq!(seen, ["same\n2\n", "same\n2\n", "other\n2\n"]);
}

#[test]
fn nothing_that_an_action_does_to_a_layer_reaches_the_next() {
    let action = |script: &str| {
        let action = with_large(sh(script), "top/big", "").symlink("top/big/link", "d0/f0");
        action.file("top/small", "small").file("side/file", "side").output("top/big/new/out")
    };
    let fresh = Rig::new("copy_inputs = true").stdout(action(INVENTORY));
    let Some(rig) = mounting("") else { return };
    for change in [
        "chmod u+w top/big/d0/f0; echo bad >top/big/d0/f0",
        "ln top/big/d0/f0 x; chmod u+w x; echo bad >x",
        "rm -rf top/big/d1",
        "rm -rf top; mkdir -p top/big; echo small >top/small",
        "mv top/big x; mv side top/big; mv x side",
        "touch top/big top/big/d2/f2; touch -h top/big/link",
        "chmod 0 top/big/d3 top/big top .",
        "rm -rf \"$PWD\"",
    ] {
        rig.run(action(&format!("{IS_MOUNTED}; set +e; {change}; true"))).exits(0);
        assert_eq!(rig.stdout(action(INVENTORY)), fresh, "{change}");
    }
}

#[test]
fn an_action_cannot_reach_the_layers_beneath_its_folder() {
    let Some(rig) = mounting("") else { return };
    let look = "ls /run/action /run/action/.. /proc/1/fd/*/ /proc/1/cwd/ /proc/1/root/run/action";
    let nested = "umount -l /run/action; umount -l /run/action; mount --bind /run /tmp";
    let script = format!("set +e; {look}; unshare -Urm sh -c '{nested}; {look} /tmp/action'; true");
    for action in [sh(&script), with_large(sh(&script), "big", "")] {
        let seen = rig.stdout(action);
        assert!(seen.contains("/run/action/..:") && !seen.contains("layer-"), "{seen}");
    }
}

#[test]
fn outputs_are_collected_from_inputs_and_changes_together() {
    let action = || {
        let script =
            "rm -r big/d1; mv big/d2/f2 big/d2/moved; echo new >big/d3/sub/new; ln big/d4/f4 ln";
        let action = with_large(sh(script), "big", "").symlink("via", "big/d3");
        action.output("big").output("via/sub/new").output("big/d5/f5").output("ln")
    };
    let Some(rig) = mounting("") else { return };
    let [mounted, copied] =
        [rig, Rig::new("copy_inputs = true")].map(|it| it.run(action()).exits(0).result);
    assert_eq!(mounted.output_files.len(), 3);
    assert_eq!(mounted.output_files, copied.output_files);
    assert_eq!(mounted.output_directories, copied.output_directories);
}

#[test]
fn used_layers_match_fresh_copies_for_random_trees() {
    let (Some(rig), plain) = (mounting(""), Rig::new("copy_inputs = true")) else { return };
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..12 {
        let mut action = sh(INVENTORY);
        for paths in [["a", "a/x/y", "a/z"], ["b", "b/d0", "c"]] {
            let path = random.choice(paths).unwrap();
            action = with_large(action, path, random.choice(["", "", "other"]).unwrap());
            for _ in 0..random.u8(..3) {
                let own = format!("{path}/d{}/f{}", random.u8(..12), random.u8(..20));
                action = action.executable(&own, random.u8(..2).to_string());
            }
        }
        assert_eq!(rig.stdout(action.clone()), plain.stdout(action));
    }
}

#[test]
fn idle_layers_keep_to_their_size() {
    let Some(rig) = mounting("folder_cache_size = '3 MiB'") else { return };
    for salt in ["a", "b", "c", "d", "a"] {
        assert_eq!(rig.stdout(with_large(sh("cat big/d0/f0"), "big", salt)), format!("{salt}0\n"));
        eventually("the eviction", || (layers(&rig).len() <= 2).then_some(()));
    }
}

#[test]
fn the_layers_of_an_earlier_run_are_removed() {
    let Some(mut rig) = mounting("") else { return };
    rig.drain()();
    assert_eq!(layers(&rig).len(), 1);
    rig.start("main", "").unwrap();
    assert!(layers(&rig).is_empty());
    eventually("their removal", || (!rig.path("main/work.old").exists()).then_some(()));
}

#[test]
fn missing_files_of_a_layer_are_named_with_the_others() {
    let Some(rig) = mounting("") else { return };
    let file = |number: usize| reapi::FileNode {
        name: format!("f{number:03}"),
        digest: Some(digest(number.to_string().as_bytes()).to_proto()),
        ..Default::default()
    };
    let big = reapi::Directory { files: (0..FILES).map(file).collect(), ..Default::default() };
    let big = reapi::DirectoryNode { name: "big".into(), digest: Some(rig.put(&big).to_proto()) };
    let root =
        reapi::Directory { files: vec![file(FILES)], directories: vec![big], ..Default::default() };
    let action = sh("cat big/f007").with(|action| action.root = Some(rig.put(&root)));
    let done = rig.run(action.clone()).fails(Code::FailedPrecondition, "not in the store");
    let details = &done.response.status.unwrap().details[0].value;
    assert_eq!(PreconditionFailure::decode(&details[..]).unwrap().violations.len(), FILES + 1);

    let blobs = (0..=FILES).map(|it| (digest(it.to_string().as_bytes()), it.to_string().into()));
    rig.runtime.block_on(rig.cas.write(blobs.collect())).unwrap();
    assert_eq!(rig.stdout(action), "7");
}

#[test]
fn a_layer_that_somebody_cleaned_out_is_made_again() {
    let Some(rig) = mounting("") else { return };
    let count = || rig.stdout(with_large(sh("find big -type f | wc -l"), "big", ""));
    for cleaning in ["find \"$@\" -type f -mtime +30 -delete", "rm -r \"$@\""] {
        assert_eq!(count(), format!("{FILES}\n"));
        let mut shell = std::process::Command::new("sh");
        assert!(shell.args(["-ec", cleaning, "sh"]).args(layers(&rig)).status().unwrap().success());
    }
    assert_eq!(count(), format!("{FILES}\n"));
}
