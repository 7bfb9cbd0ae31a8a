//! A pipelined connection, for any protocol.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use bytes::{Buf, Bytes, BytesMut};
use foldhash::HashMap;
use headrace_load::{Connection, Error, Tally};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::{mpsc, oneshot};

const READ_BYTES: usize = 64 << 10;
/// A server that answers nothing for between one and two of these has hung.
const STALL_TIMEOUT: Duration = Duration::from_secs(60);

pub(super) enum Step {
    Enqueue(u64),
    Claim,
    Complete(Bytes),
    Count,
}

pub(super) enum Answer {
    Done,
    NoJob,
    Job { serial: u64, lease: Bytes },
    Counts { unfinished: u64, completed: u64 },
}

pub(super) trait Protocol: Send + 'static {
    /// Writes steps, which are numbered in order from `first`.
    fn encode(&mut self, first: u64, steps: &[Step], out: &mut Vec<u8>);

    /// Takes one message off the front of `input`, and adds what it answers, by the number of the
    /// step. `false` if the message is not all there.
    fn decode(&mut self, input: &mut &[u8], answers: &mut Vec<(u64, Answer)>) -> Result<bool>;
}

type Replier = oneshot::Sender<Result<Answer, Error>>;

/// A connection to a peer. The generator's tasks bound what is in its channel.
#[derive(Clone)]
pub(crate) struct Peer(mpsc::UnboundedSender<(Step, Replier)>);

pub(super) async fn dial(address: SocketAddr) -> Result<TcpStream> {
    let stream = TcpStream::connect(address).await?;
    stream.set_nodelay(true)?;
    Ok(stream)
}

/// Sends `request` and reads until `parse` finds its reply, for setting a connection up.
pub(super) async fn exchange<T>(
    stream: &mut TcpStream,
    request: &[u8],
    parse: impl Fn(&mut &[u8]) -> Result<Option<T>>,
) -> Result<T> {
    stream.write_all(request).await?;
    let mut input = Vec::new();
    loop {
        let read = tokio::time::timeout(STALL_TIMEOUT, stream.read_buf(&mut input)).await??;
        ensure!(read > 0, "the server closed the connection");
        if let Some(reply) = parse(&mut &input[..])? {
            return Ok(reply);
        }
    }
}

impl Peer {
    pub(super) fn start(stream: TcpStream, protocol: impl Protocol) -> Self {
        let (sender, mut requests) = mpsc::unbounded_channel();
        tokio::spawn(async move {
            let mut waiting = HashMap::default();
            if let Err(error) = drive(stream, protocol, &mut requests, &mut waiting).await {
                let fail = |replier: Replier| {
                    let _ = replier.send(Err(Error::Aborted(format!("{error:#}"))));
                };
                waiting.into_values().for_each(fail);
                while let Some((_, replier)) = requests.recv().await {
                    fail(replier);
                }
            }
        });
        Self(sender)
    }

    async fn ask(&self, step: Step) -> Result<Answer, Error> {
        let (replier, reply) = oneshot::channel();
        let _ = self.0.send((step, replier));
        reply.await.map_err(|_| Error::Aborted("the connection's task has ended".into()))?
    }

    async fn expect_done(&self, step: Step) -> Result<(), Error> {
        if matches!(self.ask(step).await?, Answer::Done) { Ok(()) } else { Err(misfit()) }
    }

    /// Compares the tally with the server's counts, which in NATS trail its replies.
    pub(crate) async fn check(&self, tally: &Tally) -> Result<(), Error> {
        let started = std::time::Instant::now();
        loop {
            let Answer::Counts { unfinished, completed } = self.ask(Step::Count).await? else {
                return Err(misfit());
            };
            match tally.check(unfinished, completed) {
                Err(_) if started.elapsed() < Duration::from_secs(10) => {
                    tokio::time::sleep(Duration::from_millis(20)).await;
                }
                checked => return checked,
            }
        }
    }
}

fn misfit() -> Error {
    Error::Inconsistent("a reply does not fit its request".into())
}

impl Connection for Peer {
    type Lease = Bytes;

    async fn enqueue(&self, serial: u64) -> Result<(), Error> {
        self.expect_done(Step::Enqueue(serial)).await
    }

    async fn claim(&self) -> Result<Option<(u64, Bytes)>, Error> {
        match self.ask(Step::Claim).await? {
            Answer::Job { serial, lease } => Ok(Some((serial, lease))),
            Answer::NoJob => Ok(None),
            _ => Err(misfit()),
        }
    }

    async fn complete(&self, lease: Bytes) -> Result<(), Error> {
        self.expect_done(Step::Complete(lease)).await
    }
}

async fn drive(
    mut stream: TcpStream,
    mut protocol: impl Protocol,
    requests: &mut mpsc::UnboundedReceiver<(Step, Replier)>,
    waiting: &mut HashMap<u64, Replier>,
) -> Result<()> {
    let (mut reader, mut writer) = stream.split();
    let (mut gathered, mut steps, mut answers) = (Vec::new(), Vec::new(), Vec::new());
    let (mut input, mut output, mut written) = (BytesMut::new(), Vec::new(), 0);
    let (mut next_number, mut stalled) = (0, false);
    let mut watchdog = tokio::time::interval(STALL_TIMEOUT);
    loop {
        input.reserve(READ_BYTES);
        tokio::select! {
            biased;
            len = writer.write(&output[written..]), if written < output.len() => {
                written += len?;
                if written == output.len() {
                    output.clear();
                    written = 0;
                }
            }
            count = requests.recv_many(&mut gathered, usize::MAX) => {
                if count == 0 {
                    return Ok(());
                }
                for (number, (step, replier)) in (next_number..).zip(gathered.drain(..)) {
                    waiting.insert(number, replier);
                    steps.push(step);
                }
                protocol.encode(next_number, &steps, &mut output);
                next_number += count as u64;
                steps.clear();
            }
            len = reader.read_buf(&mut input) => {
                ensure!(len? > 0, "the server closed the connection");
                stalled = false;
                let mut rest = &input[..];
                let mut unread = rest.len();
                while protocol.decode(&mut rest, &mut answers)? {
                    unread = rest.len();
                }
                input.advance(input.len() - unread);
                for (number, answer) in answers.drain(..) {
                    let _ = waiting.remove(&number).context("a reply to nothing")?.send(Ok(answer));
                }
            }
            _ = watchdog.tick() => {
                ensure!(!stalled, "the server has not answered for {STALL_TIMEOUT:?}");
                stalled = !waiting.is_empty();
            }
        }
    }
}
