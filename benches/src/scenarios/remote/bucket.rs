//! Gateways on SeaweedFS, behind a proxy that delays and counts their requests.

use std::net::SocketAddr;
use std::path::Path;
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use futures_util::{StreamExt, TryStreamExt, stream};
use headrace_cas::proto::reapi::FindMissingBlobsRequest;
use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;

use super::store::{Gateway, blob};
use super::{program, record};
use crate::process::{Process, free_addresses};
use crate::report::Recorder;
use crate::settings::Settings;

const DELAY: Duration = Duration::from_millis(20);
const BATCH_BLOBS: u64 = 100;
const SECRET: &str = "a-secret-for-this-run";

pub(crate) async fn measure(settings: &Settings, out: &mut Recorder<'_>) -> Result<()> {
    let (blobs, singles) = (settings.size(50_000), settings.size(5_000));
    for _ in 0..settings.runs {
        let folder = tempfile::tempdir_in(&settings.data)?;
        let (_server, s3) = seaweedfs(folder.path()).await?;
        let proxy = Proxy::start(s3).await?;
        let gateway = async |name: &str| {
            let folder = folder.path().join(name);
            std::fs::create_dir(&folder)?;
            let config = format!(
                "[gateway.s3]\nendpoint = 'http://{}'\nbucket = 'cache'\n\
                 access_key_id = 'bench'\nsecret_access_key = '{SECRET}'\n",
                proxy.address
            );
            Gateway::start_with(program(settings)?, &folder, &config).await
        };

        let writer = gateway("writer").await?;
        let batch = async |first: u64| {
            let numbers = first..blobs.min(first + BATCH_BLOBS);
            let missing = find_missing(&writer, numbers.clone()).await?;
            ensure!(missing == numbers.end - first, "a blob was there before it was written");
            writer.write_batch(numbers).await
        };
        let batches = stream::iter((0..blobs).step_by(BATCH_BLOBS as usize)).map(batch);
        let figures = proxy.cost(blobs, batches.buffer_unordered(4).try_collect()).await?;
        record(out, "batches", "in batches", &figures)?;

        for (case, first, absent) in [("present", 0, 0), ("absent", 1 << 40, blobs)] {
            // Its start counts, since it begins to read the bucket's index then.
            let request = request(first..first + blobs);
            let (started, cold) = (Instant::now(), gateway(case).await?);
            let missing = cold.cas().find_missing_blobs(request).await?.into_inner();
            let seconds = started.elapsed().as_secs_f64();
            ensure!(missing.missing_blob_digests.len() as u64 == absent, "a wrong answer");
            record(out, case, "a cold gateway", &[("seconds", seconds)])?;
        }

        let figures = proxy.cost(singles, writer.write_streams(blobs..blobs + singles)).await?;
        record(out, "streams", "one call each", &figures)?;
    }
    Ok(())
}

fn request(numbers: std::ops::Range<u64>) -> FindMissingBlobsRequest {
    let blob_digests = numbers.map(|number| blob(number).0.to_proto()).collect();
    FindMissingBlobsRequest { blob_digests, ..Default::default() }
}

async fn find_missing(gateway: &Gateway, numbers: std::ops::Range<u64>) -> Result<u64> {
    let reply = gateway.cas().find_missing_blobs(request(numbers)).await?;
    Ok(reply.into_inner().missing_blob_digests.len() as u64)
}

/// Starts the server, with a bucket called `cache`.
async fn seaweedfs(folder: &Path) -> Result<(Process, SocketAddr)> {
    let credentials = [json!({"accessKey": "bench", "secretKey": SECRET})];
    let identity = json!({"name": "bench", "credentials": credentials, "actions": ["Admin"]});
    std::fs::write(folder.join("s3.json"), json!({"identities": [identity]}).to_string())?;
    let line = "server -dir=. -ip=127.0.0.1 -ip.bind=127.0.0.1 -master.telemetry=false \
                -master.peers=none -master.volumeSizeLimitMB=1024 -volume.max=40 -filer \
                -filer.localSocket=filer.sock -s3 -s3.port.iceberg=0 -s3.localSocket=s3.sock \
                -s3.config=s3.json";
    let (mut command, addresses) = (Command::new("weed"), free_addresses::<8>()?);
    command.args(line.split(' ')).current_dir(folder);
    for (part, pair) in ["s3", "master", "volume", "filer"].into_iter().zip(addresses.chunks(2)) {
        command.arg(format!("-{part}.port={}", pair[0].port()));
        command.arg(format!("-{part}.port.grpc={}", pair[1].port()));
    }
    let mut server = Process::start(&mut command, addresses[0], folder.join("weed.log")).await?;
    // For an administrator, the first write makes the bucket.
    let mut curl = Command::new("curl");
    curl.args(["-sf", "-m", "30", "--noproxy", "*", "--aws-sigv4", "aws:amz:us-east-1:s3"]);
    curl.args(["-H", "x-amz-content-sha256:UNSIGNED-PAYLOAD", "-X", "PUT", "-d", "ready", "-u"]);
    curl.args([format!("bench:{SECRET}"), format!("http://{}/cache/ready", addresses[0])]);
    let curl = std::cell::RefCell::new(curl);
    let writes = async || curl.borrow_mut().status().is_ok_and(|status| status.success());
    server.wait_until("take a write from curl", writes).await?;
    Ok((server, addresses[0]))
}

struct Proxy {
    address: SocketAddr,
    requests: Arc<AtomicU64>,
    _task: JoinSet<()>,
}

impl Proxy {
    async fn start(server: SocketAddr) -> Result<Self> {
        let listener = TcpListener::bind("127.0.0.1:0").await?;
        let (address, requests) = (listener.local_addr()?, Arc::<AtomicU64>::default());
        let (mut task, counter) = (JoinSet::new(), requests.clone());
        task.spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                tokio::spawn(relay(client, server, counter.clone()));
            }
        });
        Ok(Self { address, requests, _task: task })
    }

    async fn cost(
        &self,
        blobs: u64,
        work: impl Future<Output = Result<()>>,
    ) -> Result<[(&'static str, f64); 2]> {
        let (before, started) = (self.requests.load(Relaxed), Instant::now());
        work.await?;
        let requests = self.requests.load(Relaxed) - before;
        Ok([
            ("requests_per_blob", requests as f64 / blobs as f64),
            ("blobs_per_second", blobs as f64 / started.elapsed().as_secs_f64()),
        ])
    }
}

/// HTTP/1.1 takes turns, so a request begins with the first bytes after an answer.
async fn relay(mut client: TcpStream, server: SocketAddr, requests: Arc<AtomicU64>) -> Result<()> {
    let mut server = TcpStream::connect(server).await?;
    client.set_nodelay(true).and(server.set_nodelay(true))?;
    let ((from_client, to_client), (from_server, to_server)) = (client.split(), server.split());
    let is_answered = AtomicBool::new(true);
    let up = forward(from_client, to_server, || {
        let is_new = is_answered.swap(false, Relaxed);
        requests.fetch_add(is_new.into(), Relaxed);
        is_new
    });
    let down = forward(from_server, to_client, || {
        is_answered.store(true, Relaxed);
        false
    });
    tokio::select! { ended = up => ended, ended = down => ended }
}

async fn forward(
    mut from: ReadHalf<'_>,
    mut to: WriteHalf<'_>,
    must_wait: impl Fn() -> bool,
) -> Result<()> {
    let mut piece = vec![0; 64 << 10];
    while let len @ 1.. = from.read(&mut piece).await? {
        if must_wait() {
            tokio::time::sleep(DELAY).await;
        }
        to.write_all(&piece[..len]).await?;
    }
    Ok(())
}
