//! A gateway's peak memory under ten clients that behave as Bazel does at `--jobs=200` with zstd.

use std::process::Command;
use std::time::Instant;

use anyhow::{Result, ensure};
use bytes::Bytes;
use futures_util::future::try_join_all;
use futures_util::stream;
use headrace_cas::proto::bytestream::byte_stream_client::ByteStreamClient;
use headrace_cas::proto::bytestream::{ReadRequest, WriteRequest};
use headrace_cas::proto::reapi::FindMissingBlobsRequest;
use headrace_cas::proto::reapi::content_addressable_storage_client::ContentAddressableStorageClient;
use headrace_cas::{Digest, DigestFunction};
use tonic::transport::{Channel, Endpoint};
use zstd::stream::write::Encoder;

use super::{program, record};
use crate::process::{Process, allow_open_files, free_addresses};
use crate::report::Recorder;
use crate::settings::Settings;

const CLIENTS: u64 = 10;
const JOBS: u64 = 200;
/// Bazel opens another connection for each 100 calls.
const CALLS_PER_CONNECTION: u64 = 100;
const MESSAGE_BYTES: usize = 16 << 10;
/// The default of `gateway.max_memory`.
const BOUND_MIB: f64 = 512.0;
const LARGE_BYTES: usize = 2 << 20;
const SMALL_BLOBS_PER_JOB: u64 = 5;

pub(crate) async fn measure(settings: &Settings, out: &mut Recorder<'_>) -> Result<()> {
    allow_open_files(4 * CLIENTS * JOBS)?;
    let jobs = settings.size(JOBS);
    let large = Content::of_size(LARGE_BYTES)?;
    let small = Content::of_size(10_000)?;
    for _ in 0..settings.runs {
        let folder = tempfile::tempdir_in(&settings.data)?;
        // The cache needs no engine, so nothing listens at its address.
        let [engine, grpc] = free_addresses()?;
        let mut command = Command::new(program(settings)?);
        command.args(["gateway".into(), format!("--engine={engine}"), format!("--grpc={grpc}")]);
        command.arg("--data").arg(folder.path().join("data"));
        let gateway = Process::start(&mut command, grpc, folder.path().join("log")).await?;
        let endpoint = Endpoint::from_shared(format!("http://{grpc}"))?
            .initial_stream_window_size(1 << 20)
            .initial_connection_window_size(1 << 20);
        let mut channels = Vec::new();
        for _ in 0..CLIENTS {
            for first in (0..jobs).step_by(CALLS_PER_CONNECTION as usize) {
                let calls = CALLS_PER_CONNECTION.min(jobs - first) as usize;
                channels.extend(vec![endpoint.connect().await?; calls]);
            }
        }
        for (case, content, count) in [("small", &small, SMALL_BLOBS_PER_JOB), ("large", &large, 1)]
        {
            let blobs = |job: usize| (0..count).map(move |index| job as u64 * count + index);
            for (verb, reads) in [("writes", false), ("reads", true)] {
                let started = Instant::now();
                let job = async |(job, channel): (usize, &Channel)| {
                    for number in blobs(job) {
                        match reads {
                            true => content.read(channel, number).await?,
                            false => content.write(channel, number).await?,
                        }
                    }
                    anyhow::Ok(())
                };
                try_join_all(channels.iter().enumerate().map(job)).await?;
                let peak_mib = gateway.peak_resident_bytes()? as f64 / f64::from(1 << 20);
                let figures = [
                    ("peak_mib", peak_mib),
                    ("share_of_limit", peak_mib / BOUND_MIB),
                    ("seconds", started.elapsed().as_secs_f64()),
                ];
                record(out, &format!("{case} {verb}"), "headrace", &figures)?;
            }
        }
    }
    Ok(())
}

/// Blobs that differ only in a number at their end, so that the clients need not keep thousands.
struct Content {
    common: headrace_cas::Hasher,
    /// The common part as one frame that is still open, with the window that Bazel's have.
    compressed: Bytes,
}

impl Content {
    fn of_size(size_bytes: usize) -> Result<Self> {
        // Four bits of noise in each byte compress about as well as object files do.
        let mut random = fastrand::Rng::with_seed(1);
        let data: Vec<_> = (0..size_bytes).map(|_| random.u8(..16)).collect();
        let mut common = headrace_cas::Hasher::new(DigestFunction::Sha256);
        common.update(&data);
        let mut encoder = Encoder::new(Vec::new(), 3)?;
        std::io::Write::write_all(&mut encoder, &data)?;
        std::io::Write::flush(&mut encoder)?;
        Ok(Self { common, compressed: encoder.get_ref().clone().into() })
    }

    fn digest(&self, number: u64) -> Digest {
        let mut hasher = self.common.clone();
        hasher.update(&number.to_le_bytes());
        hasher.finish()
    }

    async fn write(&self, channel: &Channel, number: u64) -> Result<()> {
        /// The header of a frame's last block, which holds eight bytes as they are.
        const LAST_BLOCK: [u8; 3] = [8 << 3 | 1, 0, 0];
        let digest = self.digest(number);
        let blob_digests = vec![digest.to_proto()];
        let mut storage = ContentAddressableStorageClient::new(channel.clone());
        let request = FindMissingBlobsRequest { blob_digests, ..Default::default() };
        let missing = storage.find_missing_blobs(request).await?.into_inner().missing_blob_digests;
        ensure!(missing.len() == 1, "the store has {digest} already");

        let mut name = format!("uploads/{number}/compressed-blobs/zstd/{digest}");
        let compressed = self.compressed.clone();
        let messages = (0..compressed.len()).step_by(MESSAGE_BYTES).map(move |offset| {
            let mut data =
                compressed[offset..compressed.len().min(offset + MESSAGE_BYTES)].to_vec();
            let finish_write = offset + data.len() == compressed.len();
            if finish_write {
                data.extend(LAST_BLOCK.into_iter().chain(number.to_le_bytes()));
            }
            let resource_name = std::mem::take(&mut name);
            WriteRequest { resource_name, write_offset: offset as i64, finish_write, data }
        });
        ByteStreamClient::new(channel.clone()).write(stream::iter(messages)).await?;
        Ok(())
    }

    /// Only some are decompressed, or the clients would need the memory that the gateway must not.
    async fn read(&self, channel: &Channel, number: u64) -> Result<()> {
        let (digest, is_checked) = (self.digest(number), number.is_multiple_of(50));
        let resource_name = format!("compressed-blobs/zstd/{digest}");
        let request = ReadRequest { resource_name, ..Default::default() };
        let mut chunks = ByteStreamClient::new(channel.clone()).read(request).await?.into_inner();
        let mut compressed = Vec::new();
        while let Some(chunk) = chunks.message().await? {
            if is_checked {
                compressed.extend_from_slice(&chunk.data);
            }
        }
        if is_checked {
            digest.verify(&zstd::decode_all(&compressed[..])?)?;
        }
        Ok(())
    }
}
