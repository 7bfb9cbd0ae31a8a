//! Small actions, beside bare spawns of the same command.

use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use headrace_cas::proto::Message;
use headrace_cas::proto::longrunning::operation;
use headrace_cas::proto::reapi::{self, execution_client::ExecutionClient};
use headrace_cas::{Digest, DigestFunction};
use headrace_load::Summary;
use tonic::transport::Channel;

use super::{Farm, SLOTS, record};
use crate::report::Recorder;
use crate::settings::Settings;

const ARGUMENTS: [&str; 3] = ["/bin/sh", "-c", "echo > out"];
const OUTPUT: &[u8] = b"\n";
const INPUTS: usize = 20;
pub(super) const IN_FLIGHT: usize = 64;
const ACTION_TIMEOUT: Duration = Duration::from_secs(120);

pub(crate) async fn throughput(settings: &Settings, out: &mut Recorder<'_>) -> Result<()> {
    let count = settings.size(4000);
    for _ in 0..settings.runs {
        let bare = spawn_bare(settings, count, SLOTS)?;
        let remote = execute_all(settings, count, IN_FLIGHT).await?;
        for (subject, summary) in [("bare spawns", bare), ("headrace", remote)] {
            let figures = [("actions_per_second", summary.jobs_per_second())];
            record(out, "64 at once", subject, &figures)?;
        }
    }
    Ok(())
}

pub(crate) async fn latency(settings: &Settings, out: &mut Recorder<'_>) -> Result<()> {
    let count = settings.size(500);
    for _ in 0..settings.runs {
        let bare = spawn_bare(settings, count, 1)?;
        let remote = execute_all(settings, count, 1).await?;
        for (subject, summary) in [("bare spawns", bare), ("headrace", remote)] {
            let figures = [("p50_ms", 0.5), ("p99_ms", 0.99)];
            let figures = figures.map(|(metric, share)| (metric, summary.latency_ms(share)));
            record(out, "one at a time", subject, &figures)?;
        }
    }
    Ok(())
}

fn spawn_bare(settings: &Settings, count: u64, threads: u64) -> Result<Summary> {
    let spawn_share = || -> Result<Vec<u32>> {
        let folder = tempfile::tempdir_in(&settings.data)?;
        let output = folder.path().join("out");
        let mut command = Command::new(ARGUMENTS[0]);
        command.args(&ARGUMENTS[1..]).env_clear().current_dir(&folder);
        let spawn = |_| {
            let started = Instant::now();
            ensure!(command.status()?.success(), "a bare spawn failed");
            let elapsed = started.elapsed();
            // Ext4 flushes a file that was truncated and rewritten, which would slow the peer.
            std::fs::remove_file(&output)?;
            Ok(elapsed.as_micros().try_into()?)
        };
        (0..count.div_ceil(threads)).map(spawn).collect()
    };
    let started = Instant::now();
    let shares: Result<Vec<_>> = std::thread::scope(|scope| {
        let running: Vec<_> = (0..threads).map(|_| scope.spawn(spawn_share)).collect();
        let ended = running.into_iter().map(|thread| thread.join());
        ended.map(|share| share.map_err(|_| anyhow!("a thread panicked"))?).collect()
    });
    let latencies_us = shares?.concat();
    Ok(Summary::new(latencies_us.len() as u64, started.elapsed(), latencies_us))
}

/// Runs `count` actions on a new farm, after some that start its slots and fill its input cache.
async fn execute_all(settings: &Settings, count: u64, in_flight: usize) -> Result<Summary> {
    execute_on(Farm::start(settings).await?, None, settings, count, in_flight).await
}

pub(super) async fn execute_on(
    farm: Farm,
    platform: Option<reapi::Platform>,
    settings: &Settings,
    count: u64,
    in_flight: usize,
) -> Result<Summary> {
    let (cas, client) = (farm.cas()?, ExecutionClient::new(farm.channel().await?));
    let warm_up = settings.size(200);
    let (actions, blobs) = distinct_actions(warm_up + count, platform);
    cas.write(blobs).await?;
    let run = |actions| {
        let executions = stream::iter(actions).map(|action| execute(client.clone(), action));
        executions.buffer_unordered(in_flight).try_collect::<Vec<_>>()
    };
    let (first, counted) = actions.split_at(warm_up as usize);
    run(first).await?;
    let started = Instant::now();
    let latencies_us = run(counted).await?;
    let summary = Summary::new(count, started.elapsed(), latencies_us);
    ensure!(cas.read(&[digest(OUTPUT)]).await? == [OUTPUT], "the store has a wrong output");
    farm.check_completed(warm_up + count).await?;
    Ok(summary)
}

/// What a scenario uploads before its clock starts.
#[derive(Default)]
pub(super) struct Blobs(pub(super) Vec<(Digest, Bytes)>);

impl Blobs {
    pub(super) fn add(&mut self, data: Vec<u8>) -> Digest {
        let digest = digest(&data);
        self.0.push((digest, data.into()));
        digest
    }
}

fn digest(data: &[u8]) -> Digest {
    Digest::of(DigestFunction::Sha256, data)
}

/// The actions, and every blob that they need. Each has a command of its own, as in a build.
fn distinct_actions(
    count: u64,
    platform: Option<reapi::Platform>,
) -> (Vec<Digest>, Vec<(Digest, Bytes)>) {
    let mut blobs = Blobs::default();
    let mut add = |data| blobs.add(data);
    let input = |index| reapi::FileNode {
        name: format!("in{index:02}"),
        digest: Some(add(format!("input {index}\n").repeat(100).into()).to_proto()),
        ..Default::default()
    };
    let root = reapi::Directory { files: (0..INPUTS).map(input).collect(), ..Default::default() };
    let root = add(root.encode_to_vec());
    let action = |index: u64| {
        let (name, value) = ("INDEX".into(), index.to_string());
        let command = reapi::Command {
            arguments: ARGUMENTS.map(String::from).into(),
            environment_variables: vec![reapi::command::EnvironmentVariable { name, value }],
            output_paths: vec!["out".into()],
            ..Default::default()
        };
        let action = reapi::Action {
            command_digest: Some(add(command.encode_to_vec()).to_proto()),
            input_root_digest: Some(root.to_proto()),
            platform: platform.clone(),
            ..Default::default()
        };
        add(action.encode_to_vec())
    };
    let actions = (0..count).map(action).collect();
    (actions, blobs.0)
}

/// Gives the microseconds from Execute to a result, which must be right and not from the cache.
pub(super) async fn execute(mut client: ExecutionClient<Channel>, action: &Digest) -> Result<u32> {
    let request =
        reapi::ExecuteRequest { action_digest: Some(action.to_proto()), ..Default::default() };
    let started = Instant::now();
    let follow = async {
        let mut updates = client.execute(request).await?.into_inner();
        let mut last = None;
        while let Some(update) = updates.message().await? {
            last = update.result;
        }
        anyhow::Ok(last)
    };
    let last = tokio::time::timeout(ACTION_TIMEOUT, follow).await.context("an action hangs")??;
    let elapsed = started.elapsed();
    let Some(operation::Result::Response(response)) = last else {
        bail!("action {action} ended with {last:?}");
    };
    let response = reapi::ExecuteResponse::decode(&*response.value)?;
    let is_right = |result: &reapi::ActionResult| {
        let outputs = result.output_files.iter().map(|file| (&*file.path, file.digest.clone()));
        result.exit_code == 0 && outputs.eq([("out", Some(digest(OUTPUT).to_proto()))])
    };
    let ran = !response.cached_result && response.status.as_ref().is_none_or(|it| it.code == 0);
    ensure!(ran && response.result.as_ref().is_some_and(is_right), "{action} gave {response:?}");
    Ok(elapsed.as_micros().try_into()?)
}
