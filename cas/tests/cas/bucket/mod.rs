//! Several stores in front of one bucket.

/// Makes two tests of each function, which takes the bucket's format.
macro_rules! in_both_formats {
    ($($name:ident,)*) => {$(
        mod $name {
            #[tokio::test]
            async fn format_1() {
                super::$name(1).await;
            }

            #[tokio::test]
            async fn format_2() {
                super::$name(2).await;
            }
        }
    )*};
}

mod faults;
mod formats;
mod objects;
mod packs;
mod retention;
mod sharing;
mod upgrade;

use std::sync::Arc;
use std::time::Duration;

use headrace_cas::proto::reapi::{self, ActionResult};
use headrace_cas::store::{Bucket, Retention};
use headrace_cas::{Digest, Store};

use self::objects::{Call, Objects};
use crate::fixture::{Fixture, directory};

const HOUR: Duration = Duration::from_hours(1);
const DAY: Duration = Duration::from_hours(24);
/// Longer than a new generation takes to become current.
const NOTICE: Duration = Duration::from_mins(3);
/// Three parts.
const LARGE_BYTES: usize = 17 << 20;

struct SharedBucket {
    objects: Objects,
    retention: Retention,
    max_format: u32,
}

impl SharedBucket {
    fn new(max_format: u32, max_bytes: Option<u64>) -> Self {
        Self {
            objects: Objects::default(),
            retention: Retention::new(HOUR, DAY, max_bytes),
            max_format,
        }
    }

    /// With an empty disk.
    async fn gateway(&self) -> Fixture {
        self.share(Fixture::with_blocks(1 << 14)).await
    }

    async fn share(&self, Fixture { store, folder }: Fixture) -> Fixture {
        let objects = Arc::new(self.objects.clone());
        let bucket =
            Bucket::open_with_max_format(objects, self.retention, self.max_format).await.unwrap();
        Fixture { store: store.with_bucket(bucket), folder }
    }

    /// Moves the bucket's clock, and has each gateway do its maintenance.
    async fn pass(&self, time: Duration, gateways: &[&Fixture]) {
        self.objects.pass(time);
        for gateway in gateways {
            gateway.store.maintain_bucket_once().await.unwrap();
        }
    }

    async fn next_generation(&self, gateways: &[&Fixture]) {
        self.pass(DAY + HOUR, gateways).await;
        self.pass(NOTICE, gateways).await;
    }
}

async fn read(store: &Store, digest: Digest) -> Option<Vec<u8>> {
    store.read(&[digest]).await.unwrap().pop().flatten().map(Vec::from)
}

fn noise(len: usize) -> Vec<u8> {
    let mut data = vec![0; len];
    fastrand::Rng::with_seed(len as u64).fill(&mut data);
    data
}

/// A result with an output of each kind, and every blob that it needs.
async fn rich_result(gateway: &Fixture) -> (ActionResult, Vec<Digest>) {
    let (log, in_tree, in_root) =
        (gateway.put("log").await, gateway.put("a").await, gateway.put("b").await);
    let tree = reapi::Tree { root: Some(directory(&[("a", in_tree)], &[])), children: Vec::new() };
    let tree = gateway.put_message(&tree).await;
    let root = gateway.put_message(&directory(&[("b", in_root)], &[])).await;
    let mut result = crate::fixture::result_with_stdout(log);
    result.output_directories.push(reapi::OutputDirectory {
        tree_digest: Some(tree.to_proto()),
        root_directory_digest: Some(root.to_proto()),
        ..Default::default()
    });
    (result, vec![log, in_tree, in_root, tree, root])
}
