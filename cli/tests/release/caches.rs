//! Blobs, cached results and cached inputs that the release stored are used, not made again.

use std::fs;
use std::path::{Path, PathBuf};

use headrace_cas::{Cas, Digest, DigestFunction, RetryPolicy};

use crate::Version::{self, Current, Released};
use crate::harness::{Farm, Process, S3, eventually};

/// Its output differs each time that it really runs.
const ACTION: &str = "--cache --input input --output out -- \
                      sh -c 'mkdir out; cp input out/copy; od -N16 /dev/urandom | tee out/random'";

fn random_bytes(count: usize) -> Vec<u8> {
    let mut bytes = vec![0; count];
    fastrand::fill(&mut bytes);
    bytes
}

fn gateway(farm: &mut Farm, version: Version, data: &str) -> Process {
    let line = format!("gateway --data {data} --config headrace.toml --grpc 127.0.0.1:0");
    Process::server(&mut farm.switch_to(&version.binary()).command(&line))
}

fn cas(gateway: &Process) -> Cas {
    Cas::connect(&format!("grpc://{}", gateway.address("grpc")), RetryPolicy::default()).unwrap()
}

/// What was put in a store through one gateway.
struct Stored {
    blobs: Vec<(Digest, Vec<u8>)>,
    input: Vec<u8>,
    random: String,
}

impl Stored {
    #[tokio::main(flavor = "current_thread")]
    async fn through(gateway: &Process, farm: &Farm) -> Self {
        let mut blobs = Vec::new();
        for function in [DigestFunction::Sha256, DigestFunction::Blake3] {
            // The larger goes to a bucket in parts.
            for blob in [100, 9 << 20].map(random_bytes) {
                let digest = Digest::of(function, &blob);
                cas(gateway).write(vec![(digest, blob.clone().into())]).await.unwrap();
                blobs.push((digest, blob));
            }
        }
        let input = random_bytes(100_000);
        farm.write("input", &input);
        let mut executor = farm.executor("executor", gateway, "--slots 1");
        let ran = farm.one(&format!("run --grpc {} {ACTION}", gateway.address("grpc")));
        assert_eq!(ran["cached"], false);
        executor.terminate().exits(0);
        Self { blobs, input, random: fs::read_to_string(farm.path("out/random")).unwrap() }
    }

    /// No executor is running, so only the cache can answer.
    #[tokio::main(flavor = "current_thread")]
    async fn assert_served_by(&self, gateway: &Process, farm: &Farm) {
        for (digest, blob) in &self.blobs {
            assert_eq!(cas(gateway).missing(&[*digest]).await.unwrap(), [], "a blob is gone");
            assert!(cas(gateway).read(&[*digest]).await.unwrap()[0] == blob);
        }
        fs::remove_dir_all(farm.path("out")).unwrap();
        let ran = farm.run(&format!("run --grpc {} {ACTION}", gateway.address("grpc"))).exits(0);
        assert_eq!(ran.says(&self.random).one()["cached"], true);
        assert_eq!(fs::read_to_string(farm.path("out/random")).unwrap(), self.random);
        assert!(fs::read(farm.path("out/copy")).unwrap() == self.input);
    }
}

#[test]
fn a_blob_store_keeps_its_blobs_and_cached_results() {
    let mut farm = Farm::start(&Released.binary(), "engine", "");
    let mut old = gateway(&mut farm, Released, "store");
    let stored = Stored::through(&old, &farm);
    old.terminate().exits(0);
    stored.assert_served_by(&gateway(&mut farm, Current, "store"), &farm);
}

#[test]
fn a_bucket_keeps_its_blobs_and_cached_results_before_and_after_they_are_indexed() {
    let s3 = S3::start();
    // This shortens the wait for format 2, and not the retention.
    let mut farm =
        Farm::start(&Released.binary(), "engine", &(s3.table() + "min_retention = '2s'"));
    let mut old = gateway(&mut farm, Released, "old");
    let stored = Stored::through(&old, &farm);
    old.terminate().exits(0);
    let first = gateway(&mut farm, Current, "first");
    stored.assert_served_by(&first, &farm);
    let parts = || s3.listing("v1/state").matches("/imported-0-").count();
    eventually("the import", || (parts() == 16).then_some(()));
    stored.assert_served_by(&gateway(&mut farm, Current, "second"), &farm);
}

/// Gateways that share a bucket are upgraded one by one.
#[test]
fn a_released_gateway_serves_what_a_current_one_stored_beside_it() {
    for order in [[Released, Current], [Current, Released]] {
        let s3 = S3::start();
        let mut farm = Farm::start(&Released.binary(), "engine", &s3.table());
        let [first, second] = order.map(|it| gateway(&mut farm, it, &format!("{it:?}")));
        let (old, mut new) = if order[0] == Released { (first, second) } else { (second, first) };
        let stored = Stored::through(&new, &farm);
        new.terminate().exits(0);
        stored.assert_served_by(&old, &farm);
    }
}

#[test]
fn a_bucket_that_is_held_at_format_1_can_go_back_to_the_release() {
    let s3 = S3::start();
    let mut farm = Farm::start(&Released.binary(), "engine", &s3.table());
    farm.write("headrace.toml", s3.table() + "max_format = 1");
    let mut new = gateway(&mut farm, Current, "new");
    let stored = Stored::through(&new, &farm);
    new.terminate().exits(0);
    farm.write("headrace.toml", s3.table());
    stored.assert_served_by(&gateway(&mut farm, Released, "old"), &farm);
}

/// The file of a blob in a released gateway's store.
fn stored_file(store: &Path, digest: Digest) -> Option<PathBuf> {
    let hash = digest.hex().to_string();
    let files = fs::read_dir(store.join(&hash[..2])).ok()?.map(|file| file.unwrap().path());
    files.into_iter().find(|path| path.to_string_lossy().contains(&hash))
}

#[test]
fn an_executor_takes_inputs_from_the_cache_that_the_release_filled() {
    let mut farm = Farm::start(&Released.binary(), "engine", "");
    let gateway = farm.gateway();
    let input = random_bytes(3 << 20);
    farm.write("input", &input);
    let grpc = gateway.address("grpc");
    // The output differs from the input, or storing it would bring the input back.
    let script = "echo head | cat - input > copy";
    let line = format!("run --grpc {grpc} --input input --output copy -- sh -c '{script}'");
    let mut old = farm.executor("filled", &gateway, "--slots 1");
    farm.one(&line);
    old.terminate().exits(0);

    // Once the action is queued, its input is taken from the store. An executor that does not
    // have the input reports it missing, and then `run` uploads it again.
    farm.switch_to(&Current.binary());
    let (store, digest) = (farm.path("gateway/store"), Digest::of(DigestFunction::Sha256, &input));
    let needs_the_store = |executor: &str| {
        fs::remove_file(farm.path("copy")).unwrap();
        let mut running = farm.spawn(&line);
        eventually("the action's job", || farm.run("list --state pending").lines().pop());
        fs::remove_file(stored_file(&store, digest).unwrap()).unwrap();
        let mut executor = farm.executor(executor, &gateway, "--slots 1");
        running.finish().exits(0);
        executor.terminate().exits(0);
        assert!(fs::read(farm.path("copy")).unwrap().ends_with(&input));
        stored_file(&store, digest).is_some()
    };
    assert!(needs_the_store("empty"), "this test cannot tell a hit from a miss");
    assert!(!needs_the_store("filled"), "the cached input was not used");
}
