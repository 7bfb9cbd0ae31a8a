//! The disk store with many small blobs, through a gateway that runs alone.

use std::fs::File;
use std::io::{self, BufReader};
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::Command;
use std::time::Instant;

use anyhow::{Result, ensure};
use futures_util::{StreamExt, TryStreamExt, stream};
use headrace_cas::proto::bytestream::WriteRequest;
use headrace_cas::proto::bytestream::byte_stream_client::ByteStreamClient;
use headrace_cas::proto::reapi::content_addressable_storage_client::ContentAddressableStorageClient;
use headrace_cas::proto::reapi::{
    self, BatchReadBlobsRequest, BatchUpdateBlobsRequest, FindMissingBlobsRequest,
};
use headrace_cas::{Digest, DigestFunction};
use rustix::fs::{Advice, fadvise};
use tonic::transport::{Channel, Endpoint};

use super::{program, record};
use crate::process::{Process, free_addresses};
use crate::report::Recorder;
use crate::settings::Settings;

const BLOB_BYTES: usize = 300;
const CALLS_AT_ONCE: usize = 4;

pub(super) fn blob(number: u64) -> (Digest, Vec<u8>) {
    let mut data = vec![0; BLOB_BYTES];
    fastrand::Rng::with_seed(number).fill(&mut data);
    (Digest::of(DigestFunction::Sha256, &data), data)
}

pub(super) struct Gateway {
    process: Process,
    channel: Channel,
}

impl Gateway {
    /// It has no engine, which a cache does not need.
    async fn start(program: &Path, folder: &Path) -> Result<Self> {
        Self::start_with(program, folder, "").await
    }

    pub(super) async fn start_with(program: &Path, folder: &Path, config: &str) -> Result<Self> {
        let ([engine, grpc], path) = (free_addresses()?, folder.join("headrace.toml"));
        std::fs::write(&path, config)?;
        let mut command = Command::new(program);
        command.args(["gateway", "--http=127.0.0.1:0", "--data"]).arg(folder.join("data"));
        command.args([format!("--engine={engine}"), format!("--grpc={grpc}")]);
        command.arg("--config").arg(path);
        let process = Process::start(&mut command, grpc, folder.join("log")).await?;
        let channel = Endpoint::from_shared(format!("http://{grpc}"))?.connect().await?;
        Ok(Self { process, channel })
    }

    pub(super) fn cas(&self) -> ContentAddressableStorageClient<Channel> {
        ContentAddressableStorageClient::new(self.channel.clone())
    }

    pub(super) async fn write_batch(&self, numbers: Range<u64>) -> Result<()> {
        let entry =
            |(digest, data): (Digest, Vec<u8>)| reapi::batch_update_blobs_request::Request {
                digest: Some(digest.to_proto()),
                data,
                ..Default::default()
            };
        let requests = numbers.map(blob).map(entry).collect();
        let request = BatchUpdateBlobsRequest { requests, ..Default::default() };
        let replies = self.cas().batch_update_blobs(request).await?.into_inner().responses;
        let refused = replies.iter().filter_map(|it| it.status.as_ref()).find(|it| it.code != 0);
        ensure!(refused.is_none(), "the store refused a blob: {refused:?}");
        Ok(())
    }

    async fn write_batches(&self, blobs: u64) -> Result<()> {
        let write = |first: u64| self.write_batch(first..blobs.min(first + 500));
        run_all((0..blobs).step_by(500).map(write), CALLS_AT_ONCE).await
    }

    /// One ByteStream call for each blob, as Bazel sends them.
    pub(super) async fn write_streams(&self, numbers: Range<u64>) -> Result<()> {
        run_all(numbers.map(|number| self.write_alone(number)), 64).await
    }

    async fn write_alone(&self, number: u64) -> Result<()> {
        let (digest, data) = blob(number);
        let resource_name = format!("uploads/bench/{}", digest.blob_name());
        let message = WriteRequest { resource_name, write_offset: 0, finish_write: true, data };
        let reply =
            ByteStreamClient::new(self.channel.clone()).write(stream::iter([message])).await?;
        ensure!(reply.get_ref().committed_size == BLOB_BYTES as i64, "the store took a part");
        Ok(())
    }

    async fn find(&self, blob_digests: Vec<reapi::Digest>) -> Result<()> {
        let request = FindMissingBlobsRequest { blob_digests, ..Default::default() };
        let missing =
            self.cas().find_missing_blobs(request).await?.into_inner().missing_blob_digests;
        ensure!(missing.is_empty(), "the store has lost {} blobs", missing.len());
        Ok(())
    }

    async fn read(&self, digests: Vec<reapi::Digest>) -> Result<()> {
        let request = BatchReadBlobsRequest { digests, ..Default::default() };
        for reply in self.cas().batch_read_blobs(request).await?.into_inner().responses {
            let digest = Digest::of(DigestFunction::Sha256, &reply.data).to_proto();
            ensure!(reply.digest == Some(digest), "the store gave a wrong blob");
        }
        Ok(())
    }
}

async fn run_all(
    calls: impl Iterator<Item: Future<Output = Result<()>>>,
    at_once: usize,
) -> Result<()> {
    stream::iter(calls).buffer_unordered(at_once).try_collect().await
}

async fn rate(
    blobs: u64,
    work: impl Future<Output = Result<()>>,
) -> Result<[(&'static str, f64); 1]> {
    let started = Instant::now();
    work.await.map(|()| [("blobs_per_second", blobs as f64 / started.elapsed().as_secs_f64())])
}

fn disk_bytes(path: &Path) -> Result<u64> {
    // The index may delete a file between the listing and the look at it.
    let own_bytes = path.metadata().map_or(0, |it| it.blocks() * 512);
    let inside = path.read_dir().into_iter().flatten();
    inside.map(|it| disk_bytes(&it?.path())).sum::<Result<u64>>().map(|bytes| bytes + own_bytes)
}

/// Puts all files beneath `path` into the page cache, or takes them out of it.
fn set_cached(path: &Path, is_cached: bool) -> Result<()> {
    if path.is_dir() {
        return path.read_dir()?.try_for_each(|it| set_cached(&it?.path(), is_cached));
    }
    // The index may delete a file between the listing and the look at it.
    let Ok(mut file) = File::open(path) else { return Ok(()) };
    if is_cached {
        io::copy(&mut BufReader::with_capacity(1 << 20, &mut file), &mut io::sink())?;
    } else {
        file.sync_all()?;
        fadvise(&file, 0, None, Advice::DontNeed)?;
    }
    Ok(())
}

/// The stores are filled once, and then take turns.
pub(crate) async fn growth(settings: &Settings, out: &mut Recorder<'_>) -> Result<()> {
    let (program, mut stores) = (program(settings)?, Vec::new());
    for (subject, blobs) in [("the small store", 100_000), ("the large store", 10_000_000)] {
        let (folder, blobs) = (tempfile::tempdir_in(&settings.data)?, settings.size(blobs));
        let gateway = Gateway::start(program, folder.path()).await?;
        let (empty_bytes, started) = (gateway.process.resident_bytes()?, Instant::now());
        gateway.write_batches(blobs).await?;
        let grown_bytes = gateway.process.resident_bytes()?.saturating_sub(empty_bytes);
        let fill_rate = blobs as f64 / started.elapsed().as_secs_f64();
        drop(gateway);
        let [disk, memory] =
            [disk_bytes(folder.path())?, grown_bytes].map(|it| it as f64 / blobs as f64);
        let figures = [
            ("disk_bytes_per_blob", disk),
            ("memory_bytes_per_blob", memory),
            ("written_per_second", fill_rate),
        ];
        record(out, "filled", subject, &figures)?;
        stores.push((subject, blobs, folder));
    }
    let mut random = fastrand::Rng::with_seed(1);
    for (subject, blobs, folder) in (0..settings.runs).flat_map(|_| &stores) {
        let mut draw = |calls, each| -> Vec<Vec<_>> {
            let call = |_| (0..each).map(|_| blob(random.u64(..*blobs)).0.to_proto()).collect();
            (0..settings.size(calls)).map(call).collect()
        };
        let (finds, reads, cold_reads) = (draw(500, 1000), draw(3000, 100), draw(200, 100));
        set_cached(folder.path(), false)?;
        let started = Instant::now();
        let gateway = Gateway::start(program, folder.path()).await?;
        gateway.find(vec![blob(0).0.to_proto(), blob(blobs - 1).0.to_proto()]).await?;
        let seconds = started.elapsed().as_secs_f64();
        record(out, "start after a kill", subject, &[("seconds", seconds)])?;
        gateway.process.settle().await?;
        let read_all = |calls: Vec<Vec<_>>| {
            let (count, gateway) = (calls.len() as u64 * 100, &gateway);
            rate(count, run_all(calls.into_iter().map(move |it| gateway.read(it)), CALLS_AT_ONCE))
        };
        let [(_, from_disk)] = read_all(cold_reads).await?;
        record(out, "BatchReadBlobs from the disk", subject, &[("read_per_second", from_disk)])?;
        set_cached(folder.path(), true)?;
        let count = finds.len() as u64 * 1000;
        let calls = run_all(finds.into_iter().map(|it| gateway.find(it)), CALLS_AT_ONCE);
        record(out, "FindMissingBlobs", subject, &rate(count, calls).await?)?;
        record(out, "BatchReadBlobs", subject, &read_all(reads).await?)?;
    }
    Ok(())
}

pub(crate) async fn writes(settings: &Settings, out: &mut Recorder<'_>) -> Result<()> {
    let programs =
        [("headrace", Some(program(settings)?)), ("baseline", settings.baseline.as_deref())];
    let (batched, alone) = (settings.size(200_000), settings.size(50_000));
    for (subject, program) in (0..settings.runs).flat_map(|_| programs) {
        let Some(program) = program else { continue };
        let folder = tempfile::tempdir_in(&settings.data)?;
        let gateway = Gateway::start(program, folder.path()).await?;
        record(out, "in batches", subject, &rate(batched, gateway.write_batches(batched)).await?)?;
        record(
            out,
            "one in a call",
            subject,
            &rate(alone, gateway.write_streams(batched..batched + alone)).await?,
        )?;
        gateway.find([0, batched + alone - 1].map(|it| blob(it).0.to_proto()).into()).await?;
    }
    Ok(())
}
