//! An HTTP server on loopback that has files to download. The command's tests use it too.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};

use headrace_access::rustls::{ServerConfig, ServerConnection, StreamOwned};
use headrace_access::{Access, Listener};

/// Dropping it closes its port.
pub(crate) struct Origin {
    pub(crate) address: SocketAddr,
    scheme: &'static str,
    requests: Arc<Mutex<Vec<String>>>,
    stopped: Arc<AtomicBool>,
    accepting: Option<JoinHandle<()>>,
}

trait Connection: Read + Write {}
impl<T: Read + Write> Connection for T {}

impl Origin {
    /// `answer` gets a request's path and query, and writes the whole response.
    pub(crate) fn start(answer: impl Fn(&str, &mut dyn Write) + Send + Sync + 'static) -> Self {
        Self::with_tls(None, answer)
    }

    /// Speaks HTTPS, with a new certificate that it writes to `folder` as `origin.pem`.
    pub(crate) fn secure(
        folder: &Path,
        answer: impl Fn(&str, &mut dyn Write) + Send + Sync + 'static,
    ) -> Self {
        let made = rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
        let (certificate, key) = (folder.join("origin.pem"), folder.join("origin.key"));
        std::fs::write(&certificate, made.cert.pem()).unwrap();
        std::fs::write(&key, made.signing_key.serialize_pem()).unwrap();
        let config = serde_json::json!({"tls": {"certificate": certificate, "key": key}});
        let access = Access::load(&serde_json::from_value(config).unwrap()).unwrap();
        Self::with_tls(access.server_tls(Listener::Http), answer)
    }

    fn with_tls(
        tls: Option<Arc<ServerConfig>>,
        answer: impl Fn(&str, &mut dyn Write) + Send + Sync + 'static,
    ) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap();
        let scheme = if tls.is_some() { "https" } else { "http" };
        let (requests, stopped) = (Arc::<Mutex<Vec<_>>>::default(), Arc::<AtomicBool>::default());
        let (seen, stop) = (requests.clone(), stopped.clone());
        let serve = Arc::new(move |socket: TcpStream| {
            let connection: Box<dyn Connection> = match tls.clone() {
                Some(tls) => {
                    Box::new(StreamOwned::new(ServerConnection::new(tls).unwrap(), socket))
                }
                None => Box::new(socket),
            };
            let mut reader = BufReader::new(connection);
            let lines = (&mut reader).lines().map_while(Result::ok);
            let head = lines.take_while(|line| !line.is_empty()).collect::<Vec<_>>().join("\n");
            if let Some(path) = head.split(' ').nth(1) {
                seen.lock().unwrap().push(head.clone());
                answer(path, reader.get_mut());
            }
        });
        let accepting = thread::spawn(move || {
            for socket in listener.incoming().take_while(|_| !stop.load(Ordering::SeqCst)) {
                let serve = serve.clone();
                thread::spawn(move || serve(socket.unwrap()));
            }
        });
        Self { address, scheme, requests, stopped, accepting: Some(accepting) }
    }

    /// With an empty path, it is an entry for `hosts`.
    pub(crate) fn url(&self, path: &str) -> String {
        format!("{}://{}{path}", self.scheme, self.address)
    }

    /// The head of each request so far.
    pub(crate) fn requests(&self) -> Vec<String> {
        self.requests.lock().unwrap().clone()
    }
}

impl Drop for Origin {
    fn drop(&mut self) {
        self.stopped.store(true, Ordering::SeqCst);
        _ = TcpStream::connect(self.address);
        _ = self.accepting.take().map(JoinHandle::join);
    }
}

/// `head` is the status, and any headers after it.
pub(crate) fn respond(to: &mut dyn Write, head: &str, body: &[u8]) {
    let length = body.len();
    let head = format!("HTTP/1.1 {head}\r\nconnection: close\r\ncontent-length: {length}\r\n\r\n");
    _ = to.write_all(&[head.as_bytes(), body].concat());
}

pub(crate) fn redirect(to: &mut dyn Write, location: &str) {
    respond(to, &format!("302 Found\r\nlocation: {location}"), b"");
}
