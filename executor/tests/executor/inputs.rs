//! Staging, and the cache behind it.

use std::fs;

use headrace_cas::proto::{Code, Message, PreconditionFailure, reapi};
use headrace_client::State;

use crate::rig::{Action, MODES, Rig, digest, program, sh};

/// Prints everything that an action can learn about its inputs.
const INVENTORY: &str = "find . -printf '%p %y %m %l\n' | sort; find . -type f | sort | xargs cat";

fn with_inputs(script: &str) -> Action {
    let action = sh(script).file("a", "one\n").file("d/b", "two\n").file("d/e/c", "six\n");
    action.executable("d/tool", "one\n").symlink("link", "d/b")
}

#[test]
fn inputs_have_their_content_modes_and_targets() {
    for mode in MODES {
        let expected = ". d 755 \n./a f 444 \n./d d 755 \n./d/b f 444 \n./d/e d 755 \n./d/e/c f 444 \n\
                        ./d/tool f 555 \n./link l 777 d/b\none\ntwo\nsix\none\n";
        assert_eq!(Rig::new(mode).stdout(with_inputs(INVENTORY)), expected);
    }
}

#[test]
fn nothing_that_an_action_does_to_its_inputs_reaches_the_next() {
    let changes = [
        "chmod u+w a; echo bad >a",
        "touch -r a t; chmod u+w a; echo bad >a; chmod u-w a; touch -r t a",
        "chmod 777 a d/tool d/e",
        "rm -f a; echo bad >a; chmod 444 a",
        "mv a x; mv d/b a; mv x d/b",
        "mv d/e x; mv d/b d/e; mv x d/b",
        "ln -sfn a link",
        "rm -rf d; ln -s / d",
        "rm -f d/e/c",
        "touch d/e/extra",
        "chmod 0 d/e d .",
        "rm -rf \"$PWD\"",
    ];
    for mode in MODES.iter().chain(&["uid = 0"]) {
        let rig = Rig::new(mode);
        let original = rig.stdout(with_inputs(INVENTORY));
        for change in changes {
            rig.run(with_inputs(&format!("set +e; {change}; true"))).exits(0);
            assert_eq!(rig.stdout(with_inputs(INVENTORY)), original, "{mode}: {change}");
        }
        assert_eq!(rig.blob(&Some(digest(b"one\n").to_proto())), b"one\n");
        assert_eq!(rig.observed.times_read("one\n"), 1);
    }
}

#[test]
fn a_used_workspace_matches_a_fresh_one_for_random_trees() {
    let mut random = fastrand::Rng::with_seed(1);
    let used = MODES.map(Rig::new);
    for _ in 0..25 {
        let (mut action, mut expected) =
            (sh("find . ! -type d | sort | xargs -r grep -H ."), String::new());
        for top in ["a", "b", "c"] {
            for path in
                random.choice([&[][..], &[""], &["/x"], &["/x", "/y"], &["/x/z", "/y"]]).unwrap()
            {
                let (path, content) = (format!("{top}{path}"), random.u8(..2).to_string());
                expected += &format!("./{path}:{content}\n");
                action = action.file(&path, content);
            }
        }
        used.iter().for_each(|rig| assert_eq!(rig.stdout(action.clone()), expected));
    }
}

#[test]
fn sixty_four_new_executables_run_at_once() {
    let binary = fs::read("/bin/sh").unwrap();
    let rig = Rig::new("slots = 64");
    let submit = |index: u8| {
        let tool = [&binary[..], &[index]].concat();
        rig.submit(
            program(&["./sh", "-c", "./again/sh -c true"])
                .executable("sh", &tool)
                .executable("again/sh", &tool),
        )
    };
    for id in (0..64).map(submit).collect::<Vec<_>>() {
        assert_eq!(rig.finish(&id).exits(0).job.history.len(), 1);
    }
}

#[test]
fn one_digest_may_have_more_names_than_a_file_has_links() {
    let rig = Rig::new("");
    let thousand = (0..1000).map(|index| reapi::FileNode {
        name: index.to_string(),
        digest: Some(digest(b"x").to_proto()),
        ..Default::default()
    });
    let thousand = rig.put(&reapi::Directory { files: thousand.collect(), ..Default::default() });
    let node = |index: u8| reapi::DirectoryNode {
        name: index.to_string(),
        digest: Some(thousand.to_proto()),
    };
    let root = rig
        .put(&reapi::Directory { directories: (0..70).map(node).collect(), ..Default::default() });
    rig.run(sh("true").file("x", "x")).exits(0);
    let count = sh("find . -type f -size 1c | wc -l").with(|action| action.root = Some(root));
    assert_eq!(rig.stdout(count), "70000\n");
}

#[test]
fn each_blob_is_fetched_once_and_small_ones_together() {
    let rig = Rig::new("slots = 8");
    let large = vec![7; 3 << 20];
    let action = (0..100).fold(sh("test -s large").file("large", &large), |action, index| {
        action.file(&format!("small{index}"), format!("content {index}"))
    });
    for id in [(); 8].map(|()| rig.submit(action.clone())) {
        rig.finish(&id).exits(0);
    }
    assert_eq!((rig.observed.times_read(large), rig.observed.times_read("content 5")), (1, 1));
    assert!(rig.observed.reads.lock().iter().any(|call| call.len() == 100));
}

#[test]
fn the_cache_keeps_to_its_size_by_dropping_the_least_recently_used() {
    let rig = Rig::new("cache_size = '1 MiB'\nslots = 4");
    let content = |index: u8| vec![index; 400 << 10];
    let read = |index| sh("wc -c <in").file("in", content(index));
    for index in [1, 2, 1, 3, 1, 2] {
        assert_eq!(rig.stdout(read(index)), "409600\n");
    }
    assert_eq!([1, 2, 3].map(|index| rig.observed.times_read(content(index))), [1, 2, 1]);

    for id in (10..30).map(|index| rig.submit(read(index))).collect::<Vec<_>>() {
        assert_eq!(rig.finish(&id).exits(0).job.history.len(), 1);
    }
    assert_eq!(fs::read_dir(rig.path("main/cache")).unwrap().count(), 2);

    let too_large = sh("true").file("in", vec![0; 2 << 20]).with(|it| it.job.attempts = 1);
    let job = rig.end_of(&rig.submit(too_large));
    assert!(job.state == State::Failed && job.reason.contains("cache_size"), "{}", job.reason);
}

#[test]
fn a_restart_keeps_the_cache_and_trusts_none_of_it() {
    let mut rig = Rig::new("");
    let action = sh("cat sound torn").file("sound", "sound ").file("torn", "whole");
    rig.run(action.clone()).exits(0);
    rig.drain()();
    for file in fs::read_dir(rig.path("main/cache")).unwrap().map(|entry| entry.unwrap().path()) {
        if fs::read(&file).unwrap() == b"whole" {
            let mode = file.metadata().unwrap().permissions();
            fs::remove_file(&file).and_then(|()| fs::write(&file, "wh\0\0\0")).unwrap();
            fs::set_permissions(&file, mode).unwrap();
        }
    }
    rig.start("main", "").unwrap();
    assert_eq!(rig.stdout(action), "sound whole");
    assert_eq!((rig.observed.times_read("sound "), rig.observed.times_read("whole")), (1, 2));
}

#[test]
fn a_cache_that_somebody_removed_is_filled_again() {
    let rig = Rig::new("");
    rig.run(sh("true").file("first", "text")).exits(0);
    fs::remove_dir_all(rig.path("main/cache")).unwrap();
    assert_eq!(rig.stdout(sh("cat second").file("second", "text")), "text");
}

#[test]
fn missing_inputs_are_all_named_so_that_the_client_uploads_them() {
    let rig = Rig::new("");
    let absent = [digest(b"small"), digest(&vec![0; 3 << 20])];
    let files = absent.iter().map(|digest| reapi::FileNode {
        name: digest.hex(),
        digest: Some(digest.to_proto()),
        ..Default::default()
    });
    let root = rig.put(&reapi::Directory { files: files.collect(), ..Default::default() });
    let done = rig.run(sh("true").with(|action| action.root = Some(root)));
    let status = done.fails(Code::FailedPrecondition, "not in the store").response.status.unwrap();
    let violations = PreconditionFailure::decode(&*status.details[0].value).unwrap().violations;
    assert_eq!(violations.len(), 2);
    assert!(
        absent.iter().all(|digest| violations.iter().any(|it| it.subject == digest.blob_name()))
    );
    assert_eq!(rig.stdout(sh("cat in").file("in", "small")), "small");
}
