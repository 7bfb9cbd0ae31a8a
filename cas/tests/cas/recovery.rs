use std::fs;

use headrace_cas::{Error, Store};

use crate::fixture::{Fixture, digest, result_with_stdout, stored_files};

/// What a power cut can make of a file that was never synced.
const DAMAGE: [fn(&mut Vec<u8>); 4] = [
    |data| data.clear(),
    |data| data.truncate(data.len() / 2),
    |data| data.fill(0),
    |data| *data.last_mut().unwrap() ^= 1,
];

#[tokio::test]
async fn no_damaged_file_is_served_whichever_call_meets_it_first() {
    for (damage, size, first_call) in
        DAMAGE.iter().flat_map(|d| [10, 200_000].map(|s| (0..3).map(move |c| (d, s, c)))).flatten()
    {
        let f = Fixture::with_blocks(1000);
        let (data, action) = (vec![9; size], digest("action"));
        let blob = f.put(data.clone()).await;
        f.store.put_result("", action, &result_with_stdout(digest(""))).await.unwrap();
        let folder = f.close();
        for path in stored_files(&folder) {
            let mut content = fs::read(&path).unwrap();
            damage(&mut content);
            fs::write(path, content).unwrap();
        }
        let f = Fixture::open(folder, 1000);
        match first_call {
            0 => assert!(!f.has(blob).await),
            1 => assert_eq!(f.store.read(&[blob]).await.unwrap(), [None]),
            _ => assert!(matches!(f.store.reader(blob).await, Err(Error::Missing(_)))),
        }
        assert_eq!(f.store.result("", action).await.unwrap(), None);
        assert_eq!(stored_files(&f.folder).len(), 0);
        f.put(data.clone()).await;
        assert_eq!(f.cas().read(&[blob]).await.unwrap(), [data]);
    }
}

#[tokio::test]
async fn an_upload_replaces_a_damaged_file_that_nobody_has_checked() {
    let f = Fixture::with_blocks(10);
    let blob = f.put("right").await;
    let folder = f.close();
    fs::write(&stored_files(&folder)[0], "wrong").unwrap();
    let f = Fixture::open(folder, 10);
    f.put("right").await;
    assert_eq!(f.cas().read(&[blob]).await.unwrap(), ["right"]);
}

#[tokio::test]
async fn blobs_and_results_survive_a_restart_and_a_lower_limit_drops_the_oldest() {
    let f = Fixture::with_blocks(10);
    let (old, new) = (f.put("old").await, f.put("new").await);
    f.store.put_result("", digest("action"), &result_with_stdout(new)).await.unwrap();
    let f = Fixture::open(f.close(), 2);
    assert_eq!(f.store.missing(&[old, new]).await.unwrap(), [old]);
    assert_eq!(f.store.result("", digest("action")).await.unwrap(), Some(result_with_stdout(new)));
}

#[tokio::test]
async fn the_store_goes_on_when_its_files_are_deleted_under_it() {
    let f = Fixture::with_blocks(100);
    let data = vec![1; 100_000];
    let blob = f.put(data.clone()).await;
    fs::remove_dir_all(stored_files(&f.folder)[0].parent().unwrap()).unwrap();
    assert!(matches!(f.store.reader(blob).await, Err(Error::Missing(_))));
    assert!(!f.has(blob).await);
    f.put(data.clone()).await;
    assert_eq!(f.cas().read(&[blob]).await.unwrap(), [data]);
}

#[test]
fn a_folder_in_use_or_of_another_format_is_refused() {
    let f = Fixture::with_blocks(1);
    assert!(Store::open(f.folder.path(), None).unwrap_err().to_string().contains("in use"));
    let folder = f.close();
    fs::write(folder.path().join("FORMAT"), "headrace store 3\n").unwrap();
    let refusal = Store::open(folder.path(), None).unwrap_err().to_string();
    assert!(refusal.ends_with(r#"has format "headrace store 3", which needs a newer Headrace"#));
    assert_eq!(fs::read(folder.path().join("FORMAT")).unwrap(), b"headrace store 3\n");
}
