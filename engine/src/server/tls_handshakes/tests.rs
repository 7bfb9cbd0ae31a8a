use std::io::{Read, Write};
use std::net::{self, TcpListener};

use headrace_access::rustls::StreamOwned;
use headrace_access::{Access, ClientTls, Listener};
use headrace_wire::codec;
use headrace_wire::frame::{self, Greeting, Hello, PREFIX_BYTES};
use tempfile::TempDir;

use super::*;
use crate::{Engine, Options};

const PATIENCE: Duration = Duration::from_secs(120);
const NEVER: Duration = Duration::from_secs(3600);

fn certified() -> (Access, ClientTls, TempDir) {
    let folder = tempfile::tempdir().unwrap();
    let made = rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
    let [certificate, key] = ["server.pem", "server.key"].map(|name| folder.path().join(name));
    std::fs::write(&certificate, made.cert.pem()).unwrap();
    std::fs::write(&key, made.signing_key.serialize_pem()).unwrap();
    let config = serde_json::json!({"tls": {"certificate": certificate, "key": key}});
    let access = Access::load(&serde_json::from_value(config).unwrap()).unwrap();
    (access, ClientTls::new(Some(&certificate)).unwrap(), folder)
}

fn connect(address: net::SocketAddr) -> net::TcpStream {
    let tcp = net::TcpStream::connect(address).unwrap();
    tcp.set_read_timeout(Some(PATIENCE)).unwrap();
    tcp
}

fn shake_hands(tls: &ClientTls, mut tcp: net::TcpStream) -> impl Read + Write + use<> {
    let mut state = tls.begin("127.0.0.1:1").unwrap();
    while state.is_handshaking() {
        state.complete_io(&mut tcp).unwrap();
    }
    StreamOwned::new(state, tcp)
}

fn say_hello(stream: &mut impl Write, session: u64) {
    let mut hello = Vec::new();
    frame::write(&Hello::new(session, String::new()), &mut hello);
    stream.write_all(&hello).and_then(|()| stream.flush()).unwrap();
}

fn is_welcomed(stream: &mut impl Read) -> bool {
    let mut prefix = [0; PREFIX_BYTES];
    stream.read_exact(&mut prefix).unwrap();
    let mut body = vec![0; u32::from_le_bytes(prefix) as usize];
    stream.read_exact(&mut body).unwrap();
    matches!(codec::decode(&body), Ok(Greeting::Welcome { .. }))
}

#[test]
fn handshakes_go_on_while_the_loop_stands_still() {
    let (access, tls, folder) = certified();
    let options = Options::new(folder.path().join("data")).listen(([127, 0, 0, 1], 0).into());
    let engine = Engine::start(options.access(access)).unwrap();
    let waiting: Vec<_> = (0..8).map(|_| connect(engine.local_addr())).collect();
    // Once this one is welcomed, the loop has accepted those before it.
    let mut first = shake_hands(&tls, connect(engine.local_addr()));
    say_hello(&mut first, 100);
    assert!(is_welcomed(&mut first));

    // The loop takes this lock in every turn, and one turn could not do one handshake after another.
    let handle = engine.handle();
    let status = handle.0.status();
    let mut streams: Vec<_> = waiting.into_iter().map(|tcp| shake_hands(&tls, tcp)).collect();
    (0..).zip(&mut streams).for_each(|(session, stream)| say_hello(stream, session));
    drop(status);
    assert!(streams.iter_mut().all(is_welcomed));
}

struct Rig {
    handshakes: TlsHandshakes,
    listener: TcpListener,
    config: Arc<ServerConfig>,
    tls: ClientTls,
    poll: Poll,
}

impl Rig {
    fn new(limits: Limits) -> Self {
        let ((access, tls, _folder), poll) = (certified(), Poll::new().unwrap());
        let waker = Waker::new(poll.registry(), WAKER).unwrap();
        Self {
            handshakes: TlsHandshakes::start(limits, waker.into()).unwrap(),
            listener: TcpListener::bind("127.0.0.1:0").unwrap(),
            config: access.server_tls(Listener::Engine).unwrap(),
            tls,
            poll,
        }
    }

    fn begin(&self) -> net::TcpStream {
        let client = connect(self.listener.local_addr().unwrap());
        let (server, _) = self.listener.accept().unwrap();
        server.set_nonblocking(true).unwrap();
        self.handshakes.begin(TcpStream::from_std(server), self.config.clone()).unwrap();
        client
    }

    fn finish(&mut self, client: net::TcpStream) {
        let _stream = shake_hands(&self.tls, client);
        self.poll.poll(&mut Events::with_capacity(1), Some(PATIENCE)).unwrap();
        assert!(self.handshakes.take_finished().is_some());
    }

    fn wait_for_count(&self, count: usize) {
        let deadline = Instant::now() + PATIENCE;
        while self.handshakes.len() != count {
            assert!(Instant::now() < deadline, "{} are under way", self.handshakes.len());
            thread::yield_now();
        }
    }
}

#[test]
fn a_handshake_ends_at_its_deadline() {
    let rig = Rig::new(Limits { count: 2, time: Duration::ZERO, wait_when_full: NEVER });
    assert_eq!(rig.begin().read(&mut [0]).unwrap(), 0);
    rig.wait_for_count(0);
}

#[test]
fn at_the_limit_only_the_oldest_silent_client_gives_way() {
    let mut rig = Rig::new(Limits { count: 3, time: NEVER, wait_when_full: Duration::ZERO });
    let [mut oldest, second, third] = [(); 3].map(|()| rig.begin());
    assert_eq!(oldest.read(&mut [0]).unwrap(), 0);
    rig.finish(third);
    rig.finish(second);
    assert_eq!(rig.handshakes.len(), 0);
}

#[test]
fn a_handshake_keeps_its_place_until_it_fails_or_is_taken() {
    let mut rig = Rig::new(Limits { count: 3, time: NEVER, wait_when_full: NEVER });
    let [gone, mut garbled, good] = [(); 3].map(|()| rig.begin());
    assert!(!rig.handshakes.has_room());
    drop(gone);
    garbled.write_all(b"GET / HTTP/1.1\r\n\r\n").unwrap();
    rig.wait_for_count(1);
    rig.finish(good);
    assert!(rig.handshakes.has_room() && rig.handshakes.take_finished().is_none());
}
