use headrace_cas::proto::reapi::{ActionResult, OutputDirectory, Tree};
use headrace_cas::{Digest, DigestFunction};

use crate::fixture::{Fixture, digest, directory, result_with_stdout};

/// Caches a result whose one file lies two directories down. Gives the file, and the other blobs.
async fn cache_directory(f: &Fixture, as_tree: bool) -> (Digest, Vec<Digest>) {
    let file = f.put("inside").await;
    let child = directory(&[("file", file)], &[]);
    let child_digest = f.put_message(&child).await;
    let root = directory(&[], &[("child", child_digest)]);
    let mut output = OutputDirectory::default();
    let top = if as_tree {
        let tree = f.put_message(&Tree { root: Some(root), children: vec![child] }).await;
        output.tree_digest = Some(tree.to_proto());
        tree
    } else {
        let root = f.put_message(&root).await;
        output.root_directory_digest = Some(root.to_proto());
        root
    };
    let result = ActionResult { output_directories: vec![output], ..Default::default() };
    f.store.put_result("", digest("action"), &result).await.unwrap();
    (file, vec![top, child_digest])
}

#[tokio::test]
async fn evicting_a_file_inside_a_cached_directory_makes_a_miss() {
    for as_tree in [true, false] {
        let f = Fixture::with_blocks(4);
        let (file, others) = cache_directory(&f, as_tree).await;
        f.churn(1).await;
        assert_eq!(f.store.missing(&[&others[..], &[file]].concat()).await.unwrap(), [file]);
        assert_eq!(f.store.usage().evicted_files, 1);
        assert_eq!(f.store.result("", digest("action")).await.unwrap(), None);
    }
}

#[tokio::test]
async fn hits_keep_every_blob_of_the_result_alive() {
    for as_tree in [true, false] {
        let f = Fixture::with_blocks(6);
        cache_directory(&f, as_tree).await;
        for _ in 0..10 {
            assert!(f.store.result("", digest("action")).await.unwrap().is_some());
            f.churn(2).await;
        }
    }
}

#[tokio::test]
async fn instances_and_digest_functions_have_separate_caches_and_the_last_write_stands() {
    let f = Fixture::with_blocks(10);
    let action = digest("action");
    for text in ["first", "second"] {
        let result = result_with_stdout(f.put(text).await);
        f.store.put_result("a/b", action, &result).await.unwrap();
        assert_eq!(f.store.result("a/b", action).await.unwrap(), Some(result));
    }
    let twin = Digest::from_proto(DigestFunction::Blake3, &action.to_proto()).unwrap();
    for (instance, action) in [("", action), ("a", action), ("a/b", twin)] {
        assert_eq!(f.store.result(instance, action).await.unwrap(), None);
    }
}
