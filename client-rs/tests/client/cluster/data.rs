//! Data folders that enter a cluster, leave it, or are lost.

use std::fs;
use std::path::Path;

use headrace_client::{Client, State};
use headrace_engine::{Engine, data};

use super::rig::{Nodes, lead_with};
use crate::rig::job;

/// Enough for a snapshot of several chunks.
async fn fill(client: &Client) {
    let jobs = (0..40).map(|n| job(&format!("j{n}")).payload(vec![n; 100_000]));
    client.enqueue_batch(jobs.collect()).await.unwrap();
}

async fn assert_filled(client: &Client) {
    assert_eq!(client.stats().await.unwrap()[0].pending, 40);
    assert_eq!(client.show("j39").await.unwrap().spec.payload, vec![39; 100_000]);
}

async fn fill_alone(nodes: &Nodes, node: u16) {
    let _engine = Engine::start(nodes.alone(node)).unwrap();
    fill(&nodes.client(node).await).await;
}

fn identity(nodes: &Nodes, node: u16) -> Vec<u8> {
    fs::read(nodes.data(node).join("member.id")).unwrap_or_default()
}

fn copy_files(from: &Path, to: &Path) {
    fs::create_dir(to).unwrap();
    for file in fs::read_dir(from).unwrap().map(Result::unwrap) {
        fs::copy(file.path(), to.join(file.file_name())).unwrap();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_lone_engines_data_grows_into_a_cluster_and_a_backup_runs_alone_again() {
    let mut nodes = Nodes::new();
    fill_alone(&nodes, 2).await;
    (1..=3).for_each(|node| nodes.start(node));
    let client = nodes.client(1).await;
    lead_with(&client, 3).await;
    assert_filled(&client).await;
    client.enqueue(job("new")).await.unwrap();
    (1..=3).for_each(|node| nodes.stop(node));

    let refusal = Engine::start(nodes.alone(3)).unwrap_err().to_string();
    assert!(refusal.contains("--node 3"), "{refusal}");
    assert!(data::verify(&nodes.data(3)).unwrap().last_batch > 0);
    fs::remove_dir_all(nodes.data(1)).unwrap();
    data::backup(&nodes.data(3), &nodes.data(1)).unwrap();
    let _engine = Engine::start(nodes.alone(1)).unwrap();
    assert_eq!(nodes.client(1).await.show("new").await.unwrap().state, State::Pending);
}

#[tokio::test(flavor = "multi_thread")]
async fn two_nodes_with_data_found_no_cluster() {
    let mut nodes = Nodes::new();
    fill_alone(&nodes, 1).await;
    fill_alone(&nodes, 3).await;
    (1..=3).for_each(|node| nodes.start(node));
    nodes.notice(1, "nodes 1 and 3 both have data").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_lost_disk_is_filled_again_but_two_do_not_outvote_the_third() {
    let (mut nodes, client) = Nodes::running().await;
    fill(&client).await;
    nodes.wipe(1);
    nodes.start(1);
    nodes.whole(&client).await;
    lead_with(&client, 1).await;
    assert_filled(&client).await;

    nodes.stop(1);
    nodes.wipe(2);
    nodes.wipe(3);
    (2..=3).for_each(|node| nodes.start(node));
    nodes.notice(2, "waiting for node 1").await;
    nodes.start(1);
    nodes.notice(2, "waiting for the cluster of node 1").await;
    nodes.notice(1, "cannot reach a majority").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_repaired_node_joins_as_a_stranger() {
    let (mut nodes, client) = Nodes::running().await;
    fill(&client).await;
    nodes.whole(&client).await;
    nodes.stop(2);
    let (old, log) = (identity(&nodes, 2), nodes.data(2).join("log-0000000001.wal"));
    let mut bytes = fs::read(&log).unwrap();
    let in_a_payload = bytes.windows(64).position(|window| window == [7; 64]).unwrap();
    bytes[in_a_payload] ^= 1;
    fs::write(&log, bytes).unwrap();

    assert!(Engine::start(nodes.member(2)).unwrap_err().to_string().contains("damaged"));
    data::repair(&nodes.data(2)).unwrap().unwrap();
    nodes.start(2);
    assert_ne!(identity(&nodes, 2), old);
    nodes.whole(&client).await;
    lead_with(&client, 2).await;
    assert_filled(&client).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_disk_that_went_back_in_time_catches_up() {
    let (mut nodes, client) = Nodes::running().await;
    nodes.stop(3);
    copy_files(&nodes.data(3), &nodes.data(4));
    nodes.start(3);
    fill(&client).await;
    lead_with(&client, 1).await;
    nodes.whole(&client).await;
    nodes.wipe(3);
    fs::rename(nodes.data(4), nodes.data(3)).unwrap();

    nodes.start(3);
    nodes.whole(&client).await;
    lead_with(&client, 3).await;
    assert_filled(&client).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_with_other_data_stays_out_and_keeps_it() {
    let (mut nodes, _client) = Nodes::running().await;
    nodes.wipe(3);
    let elsewhere = nodes.alone(3).listen("127.0.0.1:0".parse().unwrap());
    let alone = Engine::start(elsewhere.clone()).unwrap();
    fill(&Client::connect(alone.local_addr().to_string()).await.unwrap()).await;
    drop(alone);

    nodes.start(3);
    nodes.notice(3, "would destroy").await;
    nodes.notice(1, "has other data").await;
    nodes.stop(3);
    let alone = Engine::start(elsewhere).unwrap();
    assert_filled(&Client::connect(alone.local_addr().to_string()).await.unwrap()).await;
}
