//! Gateways in front of a real S3 server process: SeaweedFS.

use std::fs::{self, File};
use std::io::Write;
use std::time::Duration;

use bytes::Bytes;
use headrace_cas::{Cas, Digest, DigestFunction, RetryPolicy};

use crate::harness::{Farm, Http, Passage, Process, Relay, S3, eventually, run, visible_folder};
use crate::python_client::play;

const SECRET: &str = S3::SECRET;

/// A gateway with a data folder of its own.
fn gateway(farm: &Farm, name: &str) -> Process {
    let line = format!("gateway --data {name} --config headrace.toml --grpc 127.0.0.1:0");
    Process::server(&mut farm.command(&line))
}

fn cas(gateway: &Process) -> Cas {
    let url = format!("grpc://{}", gateway.address("grpc"));
    Cas::connect(&url, RetryPolicy::new(Duration::from_mins(5), 1)).unwrap()
}

fn blob(number: u32) -> (Digest, Bytes) {
    let data = number.to_string();
    (Digest::of(DigestFunction::Sha256, data.as_bytes()), data.into())
}

#[test]
fn a_client_on_one_gateway_is_served_by_an_executor_on_another() {
    let s3 = S3::start();
    let farm = Farm::engine(&s3.table());
    let (clients, executors) = (gateway(&farm, "clients"), gateway(&farm, "executors"));
    let _executor = farm.executor("far", &executors, "--slots 1");
    // The first counts operations, so it needs an engine that has none yet.
    for scenario in ["live_output_merging_and_cancel", "outputs_and_cache", "transfers"] {
        play(&clients, &[scenario]);
    }
}

#[test]
fn an_executor_whose_gateway_has_lost_the_bucket_costs_no_attempt() {
    let s3 = S3::start();
    let (farm, relay) = (Farm::engine(&s3.table()), Relay::to(s3.address()));
    let clients = gateway(&farm, "clients");
    farm.write("headrace.toml", s3.table().replace(&s3.address(), &relay.address));
    let executors = gateway(&farm, "executors");
    let mut executor = farm.executor("far", &executors, "--slots 1");
    relay.set(Passage::Closed);
    let line = format!("run --grpc {} -- echo done", clients.address("grpc"));
    let mut command = Process::spawn(&mut farm.command(&line));
    executor.await_output("the executor claims no actions");
    executor.await_output("handing an action back");
    relay.set(Passage::Open);
    assert_eq!(command.finish().exits(0).stdout, "done\n");
    assert_eq!(farm.one("list")["attempt"], 1);
}

#[test]
fn a_gateway_is_ready_only_while_its_bucket_answers() {
    let s3 = S3::start();
    let relay = Relay::to(s3.address());
    let farm = Farm::up(&s3.table().replace(&s3.address(), &relay.address), 1);
    let http = Http::of(&farm.server);
    for (passage, body, failing) in
        [(Passage::Closed, "the gateway cannot use its bucket", 1.0), (Passage::Open, "ok", 0.0)]
    {
        relay.set(passage);
        eventually(body, || (http.send("GET /readyz", "").body.trim() == body).then_some(()));
        assert_eq!(http.metric("store_bucket_failing"), Some(failing));
    }
}

#[tokio::test]
async fn a_large_blob_goes_through_the_bucket_in_parts_and_in_little_memory() {
    let s3 = S3::start();
    let farm = Farm::engine(&s3.table());
    let gateways = [gateway(&farm, "up"), gateway(&farm, "down")];
    let mut file = tempfile::tempfile().unwrap();
    (0..=u8::MAX).for_each(|byte| file.write_all(&vec![byte; 1 << 20]).unwrap());
    let digest = Digest::of_file(DigestFunction::Blake3, &file).unwrap();
    cas(&gateways[0]).upload(digest, file).await.unwrap();
    // The tag of an object that came in parts ends in their number.
    let listing = s3.listing("v2/data").replace("&#34;", "\"");
    assert!(listing.contains("-32\""), "{listing}");
    let copy = File::create(farm.path("copy")).unwrap();
    cas(&gateways[1]).download(digest, copy).await.unwrap();
    let copy = File::open(farm.path("copy")).unwrap();
    assert_eq!(Digest::of_file(DigestFunction::Blake3, &copy).unwrap(), digest);
    for peak_bytes in gateways.iter().map(Process::peak_resident_bytes) {
        println!("peak resident size: {} MB", peak_bytes / 1_000_000);
        assert!(peak_bytes < 200_000_000);
    }
}

#[tokio::test]
async fn a_blob_in_use_is_carried_forward_and_over_a_page_of_others_are_deleted() {
    let s3 = S3::start();
    let farm = Farm::engine(&(s3.table() + "max_format = 1"));
    cas(&gateway(&farm, "first")).write((0..1100).map(blob).collect()).await.unwrap();
    assert!(s3.listing("v1/data").contains("<IsTruncated>true"));

    farm.write("headrace.toml", s3.table() + "min_retention = '12s'\nretention = '12s'");
    let (second, used) = (gateway(&farm, "second"), blob(7).0);
    let use_until_the_rest_is_gone = async {
        while s3.listing("v1/data").contains("<Key>") {
            assert_eq!(cas(&second).missing(&[used]).await.unwrap(), []);
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
    };
    tokio::time::timeout(Duration::from_mins(5), use_until_the_rest_is_gone).await.unwrap();
    assert_eq!(cas(&second).read(&[used]).await.unwrap(), ["7"]);
    assert_eq!(cas(&second).missing(&[blob(8).0]).await.unwrap(), [blob(8).0]);
    eventually("the bucket to empty", || (!s3.listing("v2").contains("<Key>")).then_some(()));
}

#[tokio::test]
async fn each_gateway_has_at_once_what_another_packed_and_so_has_one_that_starts_later() {
    let s3 = S3::start();
    let farm = Farm::engine(&s3.table());
    let gateways = [gateway(&farm, "one"), gateway(&farm, "two")];
    let clients = gateways.each_ref().map(cas);
    let write = async |side: u32| {
        let (writer, reader) = (&clients[side as usize], &clients[1 - side as usize]);
        // One at a time, so that the packs fill more than two rounds.
        for (digest, data) in (0..140).map(|number| blob(number * 2 + side)) {
            writer.write(vec![(digest, data.clone())]).await.unwrap();
            assert_eq!(reader.read(&[digest]).await.unwrap(), [data]);
        }
    };
    tokio::join!(write(0), write(1));
    assert!(s3.listing("v2/summaries").contains("<Key>"));
    let mut digests: Vec<_> = (0..500).map(|number| blob(number).0).collect();
    digests[280..].sort();
    assert_eq!(cas(&gateway(&farm, "late")).missing(&digests).await.unwrap(), digests[280..]);
}

#[tokio::test]
async fn objects_of_format_1_are_indexed_and_then_served() {
    let (s3, times) = (S3::start(), "min_retention = '1s'\n");
    let farm = Farm::engine(&(s3.table() + times + "max_format = 1"));
    let (digests, blobs): (Vec<_>, Vec<_>) = (0..200).map(blob).unzip();
    let written = digests.iter().copied().zip(blobs.clone()).collect();
    cas(&gateway(&farm, "old")).write(written).await.unwrap();
    farm.write("headrace.toml", s3.table() + times);
    let new = gateway(&farm, "new");
    let parts = || s3.listing("v1/state").matches("/imported-0-").count();
    eventually("the import", || (parts() == 16).then_some(()));
    assert_eq!(cas(&new).read(&digests).await.unwrap(), blobs);
}

#[test]
fn a_wrong_bucket_or_secret_stops_a_gateway() {
    let (s3, farm) = (S3::start(), Farm::engine(""));
    for (right, wrong, code) in [
        ("'cache'", "'typo'", "AccessDenied"),
        (SECRET, &*format!("{SECRET}2"), "SignatureDoesNotMatch"),
    ] {
        farm.write("s3.toml", s3.table().replace(right, wrong));
        let mut command = farm.command("gateway --data store --config s3.toml --grpc 127.0.0.1:0");
        assert!(!run(&mut command, "").exits(1).says(code).stderr.contains(SECRET));
    }
}

#[test]
fn an_action_sees_neither_the_file_nor_the_variable_of_a_credential() {
    let s3 = S3::start();
    let folder = visible_folder();
    let path = |name| folder.path().join(name);
    let table = s3.table().replace(&format!("key = '{SECRET}'"), "key_file = 'secret'");
    fs::write(path("s3.toml"), table.replace("id = 'test'", "id_env = 'S3_TOKEN'")).unwrap();
    fs::write(path("secret"), SECRET).unwrap();
    fs::write(path("plain"), "in plain sight").unwrap();
    let any = "127.0.0.1:0";
    let mut up = crate::harness::headrace(["up", "--listen", any, "--grpc", any, "--http", any]);
    up.arg("--data").arg(path("data")).arg("--config").arg(path("s3.toml"));
    let up = Process::server(up.env("S3_TOKEN", SECRET));
    play(&up, &["hidden_credentials", folder.path().to_str().unwrap(), SECRET]);
}
