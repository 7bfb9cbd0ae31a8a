//! A pipelined connection, for any protocol.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::ops::Range;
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

impl Answer {
    fn done(self) -> Result<(), Error> {
        if matches!(self, Self::Done) { Ok(()) } else { Err(misfit()) }
    }

    fn job(self) -> Result<Option<(u64, Bytes)>, Error> {
        match self {
            Self::Job { serial, lease } => Ok(Some((serial, lease))),
            Self::NoJob => Ok(None),
            _ => Err(misfit()),
        }
    }
}

pub(super) trait Protocol: Send + 'static {
    /// Writes steps, which are numbered in order from `first`.
    fn encode(&mut self, first: u64, steps: &[Step], out: &mut Vec<u8>);

    /// Takes one message off the front of `input`, and adds what it answers, by the number of the
    /// step. `false` if the message is not all there.
    fn decode(&mut self, input: &mut &[u8], answers: &mut Vec<(u64, Answer)>) -> Result<bool>;
}

type Replier<T> = oneshot::Sender<Result<T, Error>>;

enum Request {
    One(Step, Replier<Answer>),
    /// Steps that are written together, and answered once all are.
    Batch(Vec<Step>, Replier<Vec<Answer>>),
}

/// The requests that have been written and not yet answered.
#[derive(Default)]
struct Waiting {
    /// By the number of the step.
    single: HashMap<u64, Replier<Answer>>,
    /// Oldest first.
    batches: VecDeque<WaitingBatch>,
}

struct WaitingBatch {
    /// Of its steps.
    numbers: Range<u64>,
    answers: Vec<Answer>,
    replier: Replier<Vec<Answer>>,
}

impl Waiting {
    /// Adds a request's steps to `steps`, the first of which has the number `first`.
    fn add(&mut self, request: Request, first: u64, steps: &mut Vec<Step>) {
        let number = first + steps.len() as u64;
        match request {
            Request::One(step, replier) => {
                self.single.insert(number, replier);
                steps.push(step);
            }
            Request::Batch(batch, replier) => {
                let numbers = number..number + batch.len() as u64;
                let answers = Vec::with_capacity(batch.len());
                self.batches.push_back(WaitingBatch { numbers, answers, replier });
                steps.extend(batch);
            }
        }
    }

    fn answer(&mut self, number: u64, answer: Answer) -> Result<()> {
        let Some(at) = self.batches.iter().position(|batch| batch.numbers.contains(&number)) else {
            let _ = self.single.remove(&number).context("a reply to nothing")?.send(Ok(answer));
            return Ok(());
        };
        let WaitingBatch { numbers, answers, .. } = &mut self.batches[at];
        answers.push(answer);
        if answers.len() as u64 == numbers.end - numbers.start
            && let Some(WaitingBatch { answers, replier, .. }) = self.batches.remove(at)
        {
            let _ = replier.send(Ok(answers));
        }
        Ok(())
    }

    fn is_empty(&self) -> bool {
        self.single.is_empty() && self.batches.is_empty()
    }

    fn fail(&mut self, error: &Error) {
        self.single.drain().for_each(|(_, replier)| drop(replier.send(Err(error.clone()))));
        self.batches.drain(..).for_each(|batch| drop(batch.replier.send(Err(error.clone()))));
    }
}

/// A connection to a peer. The generator's tasks bound what is in its channel.
#[derive(Clone)]
pub(crate) struct Peer(mpsc::UnboundedSender<Request>);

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
            let mut waiting = Waiting::default();
            if let Err(error) = drive(stream, protocol, &mut requests, &mut waiting).await {
                let error = Error::Aborted(format!("{error:#}"));
                waiting.fail(&error);
                while let Some(request) = requests.recv().await {
                    waiting.add(request, 0, &mut Vec::new());
                    waiting.fail(&error);
                }
            }
        });
        Self(sender)
    }

    async fn send<T>(&self, request: impl FnOnce(Replier<T>) -> Request) -> Result<T, Error> {
        let (replier, reply) = oneshot::channel();
        let _ = self.0.send(request(replier));
        reply.await.map_err(|_| Error::Aborted("the connection's task has ended".into()))?
    }

    async fn ask(&self, step: Step) -> Result<Answer, Error> {
        self.send(|replier| Request::One(step, replier)).await
    }

    async fn ask_all(&self, steps: impl Iterator<Item = Step>) -> Result<Vec<Answer>, Error> {
        self.send(|replier| Request::Batch(steps.collect(), replier)).await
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
        self.ask(Step::Enqueue(serial)).await?.done()
    }

    async fn claim(&self) -> Result<Option<(u64, Bytes)>, Error> {
        self.ask(Step::Claim).await?.job()
    }

    async fn complete(&self, lease: Bytes) -> Result<(), Error> {
        self.ask(Step::Complete(lease)).await?.done()
    }

    async fn enqueue_batch(&self, serials: Range<u64>) -> Result<(), Error> {
        self.ask_all(serials.map(Step::Enqueue)).await?.into_iter().try_for_each(Answer::done)
    }

    async fn claim_batch(&self, max: usize) -> Result<Vec<(u64, Bytes)>, Error> {
        let answers = self.ask_all(std::iter::repeat_with(|| Step::Claim).take(max)).await?;
        answers.into_iter().filter_map(|answer| answer.job().transpose()).collect()
    }

    async fn complete_batch(&self, leases: Vec<Bytes>) -> Result<(), Error> {
        let answers = self.ask_all(leases.into_iter().map(Step::Complete)).await?;
        answers.into_iter().try_for_each(Answer::done)
    }
}

async fn drive(
    mut stream: TcpStream,
    mut protocol: impl Protocol,
    requests: &mut mpsc::UnboundedReceiver<Request>,
    waiting: &mut Waiting,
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
                for request in gathered.drain(..) {
                    waiting.add(request, next_number, &mut steps);
                }
                protocol.encode(next_number, &steps, &mut output);
                next_number += steps.len() as u64;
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
                    waiting.answer(number, answer)?;
                }
            }
            _ = watchdog.tick() => {
                ensure!(!stalled, "the server has not answered for {STALL_TIMEOUT:?}");
                stalled = !waiting.is_empty();
            }
        }
    }
}
