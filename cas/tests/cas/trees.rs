use headrace_cas::proto::reapi::SymlinkNode;
use headrace_cas::tree::MAX_DEPTH;
use headrace_cas::{Digest, Error};

use crate::fixture::{Fixture, digest, directory};

/// The gateway and the executor must agree on what they refuse.
async fn assert_refused(f: &Fixture, root: Digest, cause: &str) {
    let errors =
        [f.cas().tree(root).await.unwrap_err(), f.store.hold(root, &[]).await.unwrap_err()];
    for error in errors {
        assert!(matches!(&error, Error::Invalid(why) if why.contains(cause)), "{error}");
    }
    assert_eq!(f.store.usage().held_bytes, 0);
}

async fn nest(f: &Fixture, mut inner: Digest, levels: usize, names: &[&str]) -> Digest {
    for _ in 0..levels {
        let children: Vec<_> = names.iter().map(|name| (*name, inner)).collect();
        inner = f.put_message(&directory(&[], &children)).await;
    }
    inner
}

#[tokio::test]
async fn a_walk_gives_parents_first_and_a_shared_directory_at_each_use() {
    let f = Fixture::with_blocks(10);
    let shared = f.put_message(&directory(&[("x", digest(""))], &[("empty", digest(""))])).await;
    let tree = f.cas().tree(nest(&f, shared, 1, &["b", "a"]).await).await.unwrap();
    let paths: Vec<_> = tree.walk().map(|(path, _)| path.display().to_string()).collect();
    assert_eq!(paths, ["a", "a/empty", "a/x", "b", "b/empty", "b/x"]);
}

#[tokio::test]
async fn names_that_leave_their_directory_are_refused() {
    let f = Fixture::with_blocks(100);
    for name in ["..", ".", "", "a/b", "/etc", "a\0"] {
        let inner = f.put_message(&directory(&[(name, digest(""))], &[])).await;
        assert_refused(&f, nest(&f, inner, 1, &["a"]).await, "single path segment").await;
    }
    assert_refused(&f, f.put(vec![0xff; 9]).await, "directory").await;
}

#[tokio::test]
async fn a_symlink_cannot_share_its_name_with_a_directory() {
    let f = Fixture::with_blocks(10);
    let mut root = directory(&[], &[("out", digest(""))]);
    root.symlinks.push(SymlinkNode {
        name: "out".into(),
        target: "..".into(),
        ..Default::default()
    });
    assert_refused(&f, f.put_message(&root).await, "appears twice").await;
}

#[tokio::test]
async fn a_few_blobs_that_expand_to_billions_of_entries_are_refused() {
    let f = Fixture::with_blocks(200);
    assert_refused(&f, nest(&f, digest(""), 100, &["a", "b"]).await, "expands").await;
}

#[tokio::test]
async fn depth_is_limited_also_where_a_directory_is_first_met_higher_up() {
    let f = Fixture::with_blocks(1000);
    let deepest = nest(&f, digest(""), MAX_DEPTH, &["d"]).await;
    assert_eq!(f.cas().tree(deepest).await.unwrap().walk().count(), MAX_DEPTH);
    assert_refused(&f, nest(&f, deepest, 1, &["d"]).await, "deep").await;
    let short = nest(&f, digest(""), 200, &["d"]).await;
    let long = nest(&f, short, 200, &["e"]).await;
    let root = f.put_message(&directory(&[], &[("a", short), ("b", long)])).await;
    assert_refused(&f, root, "deep").await;
}

#[tokio::test]
async fn a_hold_names_every_missing_blob_once() {
    let f = Fixture::with_blocks(10);
    let (file, child, command) = (digest("file"), digest("child"), digest("command"));
    let root = f.put_message(&directory(&[("a", file), ("b", file)], &[("c", child)])).await;
    let Err(Error::Missing(missing)) = f.store.hold(root, &[command]).await else { panic!() };
    let mut expected = [file, child, command];
    expected.sort();
    assert_eq!(missing, expected);
}

#[tokio::test]
async fn a_small_blob_of_countless_empty_entries_is_refused_before_it_is_decoded() {
    let f = Fixture::with_blocks(2000);
    let empties = [0x0a, 0].repeat(600_000);
    let within = |tag: u8, content: &[u8]| {
        let mut field = vec![tag << 3 | 2];
        prost::encode_length_delimiter(content.len(), &mut field).unwrap();
        [&field, content].concat()
    };
    for blob in [empties.clone(), within(5, &empties), within(1, &within(6, &empties))] {
        let root = Digest::of(headrace_cas::DigestFunction::Sha256, &blob);
        f.store.put(root, &blob).unwrap();
        assert_refused(&f, root, "500000 entries").await;
    }
}
