use std::os::unix::fs::FileExt;
use std::sync::Arc;

use futures_util::TryStreamExt;
use headrace_cas::proto::reapi::{self, batch_update_blobs_request::Request as Entry};
use headrace_cas::{Digest, DigestFunction, Error, MAX_BATCH_BYTES};
use tonic::{Code, Status};

use crate::farm::{Farm, assert_refused, digest, noise};

pub(crate) fn entry(digest: Digest, data: impl Into<Vec<u8>>) -> Entry {
    Entry { digest: Some(digest.to_proto()), data: data.into(), compressor: 0 }
}

pub(crate) async fn update(farm: &Farm, requests: Vec<Entry>) -> Result<Vec<Code>, Status> {
    let request = reapi::BatchUpdateBlobsRequest { requests, ..Default::default() };
    let reply = farm.storage().batch_update_blobs(request).await?.into_inner();
    Ok(reply.responses.into_iter().map(|blob| blob.status.unwrap().code.into()).collect())
}

#[tokio::test]
async fn small_blobs_that_add_up_to_exactly_the_batch_limit_go_both_ways() {
    let farm = Farm::start().await;
    let blobs: Vec<_> =
        (0..4096).map(|seed| noise(seed, MAX_BATCH_BYTES as usize / 4096)).collect();
    let mut entries: Vec<_> = blobs.iter().map(|blob| entry(digest(blob), blob.clone())).collect();
    assert_eq!(update(&farm, entries.clone()).await.unwrap(), [Code::Ok; 4096]);
    let digests = blobs.iter().map(|blob| digest(blob).to_proto()).collect();
    let mut request = reapi::BatchReadBlobsRequest { digests, ..Default::default() };
    // This client accepts the usual 4 MiB.
    let reply = farm.storage().batch_read_blobs(request.clone()).await.unwrap().into_inner();
    assert!(reply.responses.iter().map(|blob| &blob.data).eq(&blobs));

    entries.push(entry(digest("x"), "x"));
    request.digests.push(digest("x").to_proto());
    assert_refused(update(&farm, entries).await, Code::InvalidArgument, "over the limit");
    let read = farm.storage().batch_read_blobs(request).await;
    assert_refused(read, Code::InvalidArgument, "over the limit");
}

#[tokio::test]
async fn a_bad_blob_fails_alone() {
    let farm = Farm::start().await;
    let wrong_size = Digest::parse(DigestFunction::Sha256, &digest("abc").hex(), 4).unwrap();
    let entries = vec![
        entry(digest("abc"), "abd"),
        entry(wrong_size, "abc"),
        Entry::default(),
        Entry { compressor: 2, ..entry(digest("abc"), "abc") },
        entry(digest("good"), "good"),
    ];
    let bad = Code::InvalidArgument;
    assert_eq!(update(&farm, entries).await.unwrap(), [bad, bad, bad, bad, Code::Ok]);

    let mut digests = vec![reapi::Digest::default()];
    digests.extend(["abc", "good", ""].map(|text| digest(text).to_proto()));
    let request = reapi::BatchReadBlobsRequest { digests, ..Default::default() };
    let reply = farm.storage().batch_read_blobs(request).await.unwrap().into_inner().responses;
    let codes = reply.iter().map(|blob| Code::from(blob.status.as_ref().unwrap().code));
    assert!(codes.eq([bad, Code::NotFound, Code::Ok, Code::Ok]));
    assert_eq!(reply[2].data, b"good");
}

#[tokio::test]
async fn the_empty_blob_is_always_there_and_other_functions_are_refused_by_name() {
    let farm = Farm::start().await;
    let blob_digests = vec![digest("").to_proto(), digest("absent").to_proto()];
    let mut request = reapi::FindMissingBlobsRequest { blob_digests, ..Default::default() };
    let reply = farm.storage().find_missing_blobs(request.clone()).await.unwrap().into_inner();
    assert_eq!(reply.missing_blob_digests, [digest("absent").to_proto()]);
    assert_eq!(farm.read(&digest("").blob_name(), 0, 0).await.unwrap(), b"");
    request.digest_function = reapi::digest_function::Value::Md5.into();
    assert_refused(farm.storage().find_missing_blobs(request).await, Code::InvalidArgument, "MD5");
}

#[tokio::test]
async fn an_executor_moves_blobs_of_any_size_and_function_near_or_far() {
    let farm = Farm::start().await;
    let near = headrace_cas::Cas::new(farm.store.clone(), Default::default());
    let mut seeds = 0..;
    for cas in [&near, &farm.cas] {
        for (function, len) in DigestFunction::ALL.iter().flat_map(|f| [(*f, 1), (*f, 3_000_001)]) {
            let [first, second] = [(); 2].map(|()| noise(seeds.next().unwrap(), len));
            let digests = [&first, &second].map(|data| Digest::of(function, data));
            let [source, target] = [(); 2].map(|()| Arc::new(tempfile::tempfile().unwrap()));
            let absent = cas.download(digests[0], target.clone()).await;
            assert!(matches!(absent, Err(Error::Missing(_))), "{absent:?}");
            source.write_all_at(&first, 0).unwrap();
            let mismatch = cas.upload(digests[1], source.clone()).await;
            assert!(matches!(mismatch, Err(Error::Invalid(_))), "{mismatch:?}");
            for _stored_already in [false, true] {
                cas.upload(digests[0], source.clone()).await.unwrap();
            }
            cas.write(vec![(digests[1], second.clone().into())]).await.unwrap();
            cas.download(digests[1], target.clone()).await.unwrap();
            assert_eq!(Digest::of_file(function, &target).unwrap(), digests[1]);
            assert!(cas.read(&digests).await.unwrap() == [first, second]);
        }
    }
}

#[tokio::test]
async fn get_tree_pages_through_each_directory_once_and_leaves_out_the_absent() {
    let farm = Farm::start().await;
    let parent = |children: &[Digest]| {
        let child = |(at, digest): (usize, &Digest)| reapi::DirectoryNode {
            name: at.to_string(),
            digest: Some(digest.to_proto()),
        };
        let directories = children.iter().enumerate().map(child).collect();
        reapi::Directory { directories, ..Default::default() }
    };
    let inner = parent(&[digest("")]);
    let shared = farm.put_message(&inner).await;
    let root = parent(&[shared, digest("absent"), shared]);
    let root_digest = farm.put_message(&root).await;
    let pages = async |root: Digest, page_token: &str| {
        let request = reapi::GetTreeRequest {
            root_digest: Some(root.to_proto()),
            page_size: 2,
            page_token: page_token.into(),
            ..Default::default()
        };
        farm.storage().get_tree(request).await?.into_inner().try_collect::<Vec<_>>().await
    };
    let all = pages(root_digest, "").await.unwrap();
    assert_eq!(all[0].directories, [root, inner]);
    assert_eq!((all.len(), &all[1].directories[..]), (2, &[parent(&[])][..]));
    assert_eq!(all[1].next_page_token, "");
    assert_eq!(pages(root_digest, &all[0].next_page_token).await.unwrap(), all[1..]);
    assert_refused(pages(digest("absent"), "").await, Code::NotFound, "not in the store");
    assert_refused(pages(root_digest, "x").await, Code::InvalidArgument, "page_token");
}
