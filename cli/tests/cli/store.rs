//! A server whose store lacks the room or the asset that it is asked for.

use headrace_cas::proto::asset::FetchBlobRequest;
use headrace_cas::proto::asset::fetch_client::FetchClient;

use crate::harness::{Farm, Http, eventually};

#[test]
fn outputs_that_meet_a_full_store_fail_once_and_are_logged_and_counted() {
    let farm = Farm::engine("[gateway]\nmax_store_size = '1MiB'\n[executor]\nphase_timeout = '6s'");
    let flags = "--config headrace.toml --http 127.0.0.1:0";
    let line = format!("gateway --data store --grpc 127.0.0.1:0 {flags}");
    let gateway = crate::harness::Process::server(&mut farm.command(&line));
    let grpc = gateway.address("grpc");
    let _executor = farm.spawn(&format!("executor --data work --cas grpc://{grpc} {flags}"));
    farm.write("input", vec![1; 600_000]);
    let command = "head -c 600000 /dev/zero";
    let failed = farm.run(&format!("run --grpc {grpc} --input input -- {command}"));
    failed.says("no room for the action's outputs").says("raise gateway.max_store_size");
    assert_eq!(farm.one("list")["attempt"], 1);
    for line in ["for lack of room in the store", "an action has failed"] {
        eventually(line, || gateway.stderr().contains(line).then_some(()));
    }
    assert!(Http::of(&gateway).metric("store_refusals_total") > Some(0.0));
}

#[tokio::test]
async fn a_fetch_that_starts_no_download_logs_why() {
    let farm = Farm::up("", 1);
    let address = format!("http://{}", farm.server.address("grpc"));
    let channel = tonic::transport::Channel::from_shared(address.clone()).unwrap().connect_lazy();
    let request = FetchBlobRequest { uris: vec![format!("{address}/file")], ..Default::default() };
    FetchClient::new(channel).fetch_blob(request).await.unwrap();
    eventually("the log", || farm.server.stderr().contains("lists no host").then_some(()));
}
