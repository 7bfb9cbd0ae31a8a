//! The store's folder, as each format has it.

use std::fs;
use std::path::Path;

use headrace_cas::{Digest, DigestFunction};
use headrace_fixtures::Fixtures;
use tempfile::TempDir;

use crate::fixture::{Fixture, digest, result_with_stdout, stored_files};

/// One store that has packs, and one that has a file for each value.
const BLOCKS: [u64; 2] = [4096, 100];

fn folder_with(files: impl Iterator<Item = (String, impl AsRef<str>)>) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    for (name, hex) in files {
        let path = folder.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, hex::decode(hex.as_ref()).unwrap()).unwrap();
    }
    folder
}

async fn assert_holds_samples(f: &Fixture, action: Digest) {
    for &function in DigestFunction::ALL {
        assert_eq!(f.cas().read(&[Digest::of(function, b"blob")]).await.unwrap(), ["blob"]);
    }
    let result = f.store.result("main", action).await.unwrap();
    assert_eq!(result, Some(result_with_stdout(digest("blob"))));
}

#[tokio::test]
async fn packs_and_files_keep_their_format() {
    for blocks in BLOCKS {
        let f = Fixture::with_blocks(blocks);
        for &function in DigestFunction::ALL {
            f.store.put(Digest::of(function, b"blob"), b"blob").unwrap();
        }
        f.store
            .put_result("main", digest("action"), &result_with_stdout(digest("blob")))
            .await
            .unwrap();
        let line = |path: &Path| {
            let name = path.strip_prefix(f.folder.path()).unwrap().display();
            format!("{name} 0x{}\n", hex::encode(fs::read(path).unwrap()))
        };
        let mut lines: Vec<_> = stored_files(&f.folder).iter().map(|path| line(path)).collect();
        lines.push(line(&f.folder.path().join("FORMAT")));
        lines.sort();
        let name = format!("store-of-{blocks}-blocks");
        for recording in Fixtures::of(env!("CARGO_MANIFEST_DIR")).recordings(&name, &lines.concat())
        {
            let files = recording.lines().map(|line| line.split_once(" 0x").unwrap());
            let folder = folder_with(files.map(|(name, hex)| (name.into(), hex)));
            assert_holds_samples(&Fixture::open(folder, blocks), digest("action")).await;
        }
    }
}

/// The first release gave its disk and its bucket the same bytes, under names with the same parts.
#[tokio::test]
async fn a_folder_of_format_1_is_served_and_moved_over() {
    let exchange = include_str!("../formats/1/exchange.txt");
    let field = |name| exchange.lines().find_map(|line| line.strip_prefix(name)).unwrap();
    let payload = hex::decode(field("payload-sha256 0x")).unwrap();
    let action = headrace_cas::job::ActionJob::decode(&payload).unwrap().action;
    let objects = || exchange.lines().filter_map(|line| line.strip_prefix("v1/data/0/"));
    for blocks in BLOCKS {
        let files = objects().enumerate().map(|(serial, line)| {
            let ((name, kind), hex) =
                line.split_once(" 0x").map(|(it, hex)| (it.split_once('.').unwrap(), hex)).unwrap();
            (format!("{}/{kind}-{name}-{serial}", &name[..2]), hex.to_owned())
        });
        let format = ("FORMAT".into(), hex::encode("headrace store 1\n"));
        let f = Fixture::open(folder_with(files.chain([format])), blocks);
        assert_eq!(f.store.usage().files, objects().count() as u64);
        assert_holds_samples(&f, action).await;

        let has_shards =
            || f.folder.path().read_dir().unwrap().any(|it| it.unwrap().file_name().len() == 2);
        let deadline = std::time::Instant::now() + std::time::Duration::from_secs(60);
        while has_shards() {
            assert!(std::time::Instant::now() < deadline, "the migration does not end");
            std::thread::yield_now();
        }
        let f = Fixture::open(f.close(), blocks);
        assert_holds_samples(&f, Digest::parse(action.function(), &action.hex(), 0).unwrap()).await;
        // The result is there under its old key too.
        assert_eq!(f.store.usage().files, objects().count() as u64 + 1);
    }
}
