//! A server's process, and what Linux says of it.

use std::fs::{self, File};
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use rustix::process::{Pid, Resource, Rlimit, Signal, getrlimit, kill_process, setrlimit};
use tokio::net::TcpStream;
use tokio::time::sleep;

const START_TIMEOUT: Duration = Duration::from_secs(120);
const SETTLE_TIMEOUT: Duration = Duration::from_secs(60);

/// A child that is killed when this is dropped.
pub(crate) struct Process {
    child: Child,
    program: String,
    log: PathBuf,
}

impl Process {
    /// Starts `command` and waits until it accepts connections at `address`.
    pub(crate) async fn start(
        command: &mut Command,
        address: SocketAddr,
        log: PathBuf,
    ) -> Result<Self> {
        let output = File::create(&log)?;
        command.stdin(Stdio::null()).stdout(output.try_clone()?).stderr(output);
        let program = command.get_program().display().to_string();
        let child = command.spawn().with_context(|| format!("cannot start {program}"))?;
        let mut process = Self { child, program, log };
        let listens = async || TcpStream::connect(address).await.is_ok();
        process.wait_until(&format!("listen on {address}"), listens).await?;
        Ok(process)
    }

    /// Waits for a step of the start-up, and fails with the log if the process ends first.
    pub(crate) async fn wait_until(
        &mut self,
        step: &str,
        is_done: impl AsyncFn() -> bool,
    ) -> Result<()> {
        let (program, started) = (&self.program, Instant::now());
        while !is_done().await {
            if let Some(status) = self.child.try_wait()? {
                bail!("{program} ended with {status}: {}", fs::read_to_string(&self.log)?);
            }
            ensure!(started.elapsed() < START_TIMEOUT, "{program} does not {step}");
            sleep(Duration::from_millis(1)).await;
        }
        Ok(())
    }

    pub(crate) fn kill(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }

    /// Stops it where it is, with its sockets open.
    pub(crate) fn freeze(&self) -> Result<()> {
        Ok(kill_process(Pid::from_child(&self.child), Signal::STOP)?)
    }

    pub(crate) fn cpu_time(&self) -> Result<Duration> {
        cpu_time(self.child.id())
    }

    pub(crate) fn resident_bytes(&self) -> Result<u64> {
        self.status_bytes("VmRSS:")
    }

    pub(crate) fn peak_resident_bytes(&self) -> Result<u64> {
        self.status_bytes("VmHWM:")
    }

    fn status_bytes(&self, field: &str) -> Result<u64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.child.id()))?;
        let line = status.lines().find_map(|line| line.strip_prefix(field));
        let kibibytes = line.context("the server has ended")?.trim_end_matches("kB").trim();
        Ok(kibibytes.parse::<u64>()? << 10)
    }

    /// Waits for background work, such as a snapshot, to end.
    pub(crate) async fn settle(&self) -> Result<()> {
        const WINDOW: Duration = Duration::from_millis(100);
        let started = Instant::now();
        loop {
            let before = self.cpu_time()?;
            sleep(WINDOW).await;
            if self.cpu_time()?.saturating_sub(before) < WINDOW / 20 {
                return Ok(());
            }
            ensure!(started.elapsed() < SETTLE_TIMEOUT, "the server stays busy with no load");
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
    }
}

/// The time that a process's live threads have spent on a core. Unlike `stat`, `schedstat` counts
/// in nanoseconds.
pub(crate) fn cpu_time(pid: u32) -> Result<Duration> {
    let mut total_ns = 0;
    for thread in fs::read_dir(format!("/proc/{pid}/task")).context("this needs Linux's /proc")? {
        // A thread may end between the listing and the read.
        if let Ok(text) = fs::read_to_string(thread?.path().join("schedstat")) {
            total_ns += text.split(' ').next().unwrap_or_default().parse::<u64>()?;
        }
    }
    Ok(Duration::from_nanos(total_ns))
}

/// Over the last minute.
pub(crate) fn load_average() -> Result<f64> {
    Ok(fs::read_to_string("/proc/loadavg")?.split(' ').next().unwrap_or_default().parse()?)
}

/// All are held at once, so that they differ.
pub(crate) fn free_addresses<const N: usize>() -> Result<[SocketAddr; N]> {
    let (mut addresses, mut held) = ([(Ipv4Addr::LOCALHOST, 0).into(); N], Vec::new());
    for address in &mut addresses {
        let listener = TcpListener::bind(*address)?;
        *address = listener.local_addr()?;
        held.push(listener);
    }
    Ok(addresses)
}

/// Raises this process's limit, and so that of the servers that it starts from now on.
pub(crate) fn allow_open_files(needed: u64) -> Result<()> {
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    if current.is_some_and(|current| current < needed) {
        setrlimit(Resource::Nofile, Rlimit { current: Some(needed), maximum })
            .with_context(|| format!("this needs {needed} open files; raise `ulimit -Hn`"))?;
    }
    Ok(())
}

/// The name and size of each file in a folder, in order of name.
pub(crate) fn files(folder: &Path) -> Result<Vec<(String, u64)>> {
    let mut files = Vec::new();
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        // Compaction may delete a file between the listing and the look at it.
        let bytes = entry.metadata().map_or(0, |metadata| metadata.len());
        files.push((entry.file_name().to_string_lossy().into_owned(), bytes));
    }
    files.sort();
    Ok(files)
}
