//! One large blob up and down through ByteStream, beside the hash and the disk.

use std::io::Write;
use std::os::unix::fs::FileExt;
use std::time::Instant;

use anyhow::{Result, ensure};
use bytes::Bytes;
use futures_util::stream;
use headrace_cas::proto::bytestream::byte_stream_client::ByteStreamClient;
use headrace_cas::proto::bytestream::{ReadRequest, WriteRequest};
use headrace_cas::{Digest, DigestFunction};
use headrace_load::filler;
use tonic::transport::Channel;

use super::{Farm, record};
use crate::report::Recorder;
use crate::settings::Settings;

const CHUNK_BYTES: usize = 256 << 10;

pub(crate) async fn measure(settings: &Settings, out: &mut Recorder<'_>) -> Result<()> {
    let size_mib = settings.size(512);
    let blob = filler((size_mib as usize) << 20);
    let mut note = |case: &str, subject: &str, started: Instant| {
        let rate = size_mib as f64 / started.elapsed().as_secs_f64();
        record(out, case, subject, &[("mib_per_second", rate)])
    };
    for _ in 0..settings.runs {
        let started = Instant::now();
        let digest = Digest::of(DigestFunction::Sha256, &blob);
        note("up", "SHA-256", started)?;

        let mut file = tempfile::tempfile_in(&settings.data)?;
        let started = Instant::now();
        blob.chunks(CHUNK_BYTES).try_for_each(|chunk| file.write_all(chunk))?;
        note("up", "file, unsynced", started)?;
        file.sync_data()?;
        note("up", "file, synced", started)?;
        let (started, mut piece) = (Instant::now(), vec![0; CHUNK_BYTES]);
        for (index, chunk) in blob.chunks(CHUNK_BYTES).enumerate() {
            file.read_exact_at(&mut piece, (index * CHUNK_BYTES) as u64)?;
            ensure!(piece == chunk, "the disk gave wrong data");
        }
        note("down", "file, cached", started)?;
        drop(file);

        let farm = Farm::start(settings).await?;
        let mut client = ByteStreamClient::new(farm.channel().await?);
        let started = Instant::now();
        upload(&mut client, digest, blob.clone()).await?;
        note("up", "headrace", started)?;
        let started = Instant::now();
        download(&mut client, digest, &blob).await?;
        note("down", "headrace", started)?;
    }
    Ok(())
}

async fn upload(client: &mut ByteStreamClient<Channel>, digest: Digest, blob: Bytes) -> Result<()> {
    let mut name = format!("uploads/bench/{}", digest.blob_name());
    let messages = (0..blob.len()).step_by(CHUNK_BYTES).map(move |offset| WriteRequest {
        resource_name: std::mem::take(&mut name),
        write_offset: offset as i64,
        finish_write: offset + CHUNK_BYTES == blob.len(),
        data: blob[offset..][..CHUNK_BYTES].to_vec(),
    });
    let committed = client.write(stream::iter(messages)).await?.into_inner().committed_size;
    ensure!(committed == digest.size_bytes() as i64, "the store took {committed} bytes");
    Ok(())
}

async fn download(
    client: &mut ByteStreamClient<Channel>,
    digest: Digest,
    mut expected: &[u8],
) -> Result<()> {
    let request = ReadRequest { resource_name: digest.blob_name(), ..Default::default() };
    let mut chunks = client.read(request).await?.into_inner();
    while let Some(chunk) = chunks.message().await? {
        ensure!(expected.starts_with(&chunk.data), "the store gave wrong data");
        expected = &expected[chunk.data.len()..];
    }
    ensure!(expected.is_empty(), "the store left out {} bytes", expected.len());
    Ok(())
}
