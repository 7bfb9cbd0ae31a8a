//! An engine in a temporary folder, and a client that speaks raw frames.

use std::fs;
use std::io::{BufReader, Read, Write};
use std::net::TcpStream;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use headrace_engine::{Engine, Options};
use headrace_wire::codec::{self, Batch};
use headrace_wire::frame::{self, Greeting, Hello, ReplyFrame, RequestFrame};
use headrace_wire::{Claim, Claimed, JobSpec, QueueStats, Refusal, Reply, Request};

const PATIENCE: Duration = Duration::from_secs(120);

pub(crate) fn options(data: &Path) -> Options {
    Options::new(data).listen(([127, 0, 0, 1], 0).into())
}

pub(crate) fn start(data: &Path) -> Engine {
    Engine::start(options(data)).unwrap()
}

pub(crate) fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !holds() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(2));
    }
}

/// The files in `data` whose names end in `suffix`, in order.
pub(crate) fn files(data: &Path, suffix: &str) -> Vec<PathBuf> {
    let all = fs::read_dir(data).unwrap().map(|entry| entry.unwrap().path());
    let mut files: Vec<_> = all.filter(|path| path.to_str().unwrap().ends_with(suffix)).collect();
    files.sort();
    files
}

/// Flips one bit of the first `needle` in the log, and gives the file and the offset.
pub(crate) fn damage_log_at(data: &Path, needle: &str) -> (PathBuf, u64) {
    let find = |path: PathBuf| {
        let mut bytes = fs::read(&path).unwrap();
        let at = bytes.windows(needle.len()).position(|window| window == needle.as_bytes())?;
        bytes[at] ^= 1;
        fs::write(&path, bytes).unwrap();
        Some((path, at as u64))
    };
    files(data, ".wal").into_iter().find_map(find).expect("the log holds the needle")
}

pub(crate) fn enqueue(id: &str, payload: impl Into<Vec<u8>>) -> Request {
    Request::Enqueue(Batch(vec![JobSpec::default().id(id).payload(payload.into())]))
}

pub(crate) fn refusal(reply: Reply) -> Refusal {
    let Reply::Refused(refusal) = reply else { panic!("not refused: {reply:?}") };
    refusal
}

pub(crate) struct Client {
    pub stream: BufReader<TcpStream>,
    last_id: u64,
}

impl Client {
    /// Connects, and says nothing.
    pub(crate) fn mute(engine: &Engine) -> Self {
        let stream = TcpStream::connect(engine.local_addr()).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.set_nodelay(true).unwrap();
        Self { stream: BufReader::new(stream), last_id: 0 }
    }

    pub(crate) fn greet(engine: &Engine, hello: &Hello) -> (Self, Greeting) {
        let (mut client, mut bytes) = (Self::mute(engine), Vec::new());
        frame::write(hello, &mut bytes);
        client.write(&bytes);
        let greeting = client.greeting();
        (client, greeting)
    }

    pub(crate) fn connect(engine: &Engine) -> Self {
        let (client, greeting) = Self::greet(engine, &Hello::new(fastrand::u64(..), String::new()));
        assert!(
            matches!(greeting, Greeting::Welcome { version: frame::VERSION, .. }),
            "{greeting:?}"
        );
        client
    }

    pub(crate) fn write(&mut self, bytes: &[u8]) {
        self.stream.get_mut().write_all(bytes).unwrap();
    }

    pub(crate) fn encode(&mut self, requests: impl IntoIterator<Item = Request>) -> Vec<u8> {
        let mut bytes = Vec::new();
        for request in requests {
            self.last_id += 1;
            let frame = RequestFrame { id: self.last_id, resent_after: None, request };
            frame::write(&frame, &mut bytes);
        }
        bytes
    }

    pub(crate) fn send(&mut self, requests: impl IntoIterator<Item = Request>) {
        let bytes = self.encode(requests);
        self.write(&bytes);
    }

    /// The next frame's body, or `None` once the engine has closed the connection.
    pub(crate) fn frame(&mut self) -> Option<Vec<u8>> {
        use std::io::ErrorKind::{ConnectionReset, UnexpectedEof};
        let mut prefix = [0; 4];
        match self.stream.read_exact(&mut prefix) {
            Err(error) if matches!(error.kind(), UnexpectedEof | ConnectionReset) => return None,
            other => other.unwrap(),
        }
        let mut body = vec![0; u32::from_le_bytes(prefix) as usize];
        self.stream.read_exact(&mut body).unwrap();
        Some(body)
    }

    pub(crate) fn greeting(&mut self) -> Greeting {
        codec::decode(&self.frame().expect("a greeting")).unwrap()
    }

    pub(crate) fn receive(&mut self) -> ReplyFrame {
        codec::decode(&self.frame().expect("a reply")).unwrap()
    }

    pub(crate) fn call(&mut self, request: Request) -> Reply {
        self.send([request]);
        let frame = self.receive();
        assert_eq!(frame.id, self.last_id, "{frame:?}");
        frame.reply
    }

    pub(crate) fn enqueue(&mut self, id: &str, payload: impl Into<Vec<u8>>) {
        let reply = self.call(enqueue(id, payload));
        assert!(matches!(reply, Reply::Enqueued(_)), "{reply:?}");
    }

    pub(crate) fn claim(&mut self, max: u32) -> Vec<Claimed> {
        let claim = Claim::default().max(max).ttl(Duration::from_secs(3600));
        match self.call(Request::Claim(claim.into())) {
            Reply::Claimed(claimed) => claimed,
            other => panic!("{other:?}"),
        }
    }

    /// The counts of the one queue.
    pub(crate) fn stats(&mut self) -> QueueStats {
        match self.call(Request::Stats) {
            Reply::Stats(mut queues) => queues.pop().unwrap_or_default(),
            other => panic!("{other:?}"),
        }
    }
}
