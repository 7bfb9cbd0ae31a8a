//! A registry that serves from memory, notes every request, and misbehaves when told to.

use std::collections::HashMap;
use std::io::{self, BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::thread;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use parking_lot::Mutex;

use crate::{Blob, Image};

/// How a private repository asks for its login.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Auth {
    /// With each request.
    Basic,
    /// In exchange for a token, at `/token`.
    Token,
}

/// A request that the registry got.
#[derive(Clone, Debug)]
pub struct Request {
    /// The method and the path, as in `GET /v2/a/manifests/1`.
    pub line: String,
    /// Its `Authorization` header.
    pub authorization: Option<String>,
}

/// An answer.
pub struct Response {
    status: u16,
    headers: String,
    body: Arc<[u8]>,
    sent: usize,
}

impl Response {
    /// With no headers but its length.
    pub fn new(status: u16, body: impl Into<Arc<[u8]>>) -> Self {
        let body = body.into();
        Self { status, headers: String::new(), sent: body.len(), body }
    }

    /// Adds a header.
    pub fn header(mut self, name: &str, value: &str) -> Self {
        self.headers += &format!("{name}: {value}\r\n");
        self
    }

    /// Closes the connection halfway through the body.
    pub fn cut_short(self) -> Self {
        Self { sent: self.sent / 2, ..self }
    }
}

type Interceptor = Arc<dyn Fn(&Request) -> Option<Response> + Send + Sync>;

#[derive(Default)]
struct State {
    /// By path.
    content: HashMap<String, Blob>,
    /// By repository, with the `Authorization` of its login.
    private: HashMap<String, (Auth, String)>,
    requests: Vec<Request>,
    interceptor: Option<Interceptor>,
}

/// A registry on loopback, which serves until it is dropped.
pub struct Registry {
    /// Its `HOST:PORT`.
    pub address: String,
    state: Arc<Mutex<State>>,
}

impl Registry {
    /// An empty one, on a free port.
    pub fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap().to_string();
        let state = Arc::default();
        let weak = Arc::downgrade(&state);
        thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let Some(state) = weak.upgrade() else { break };
                thread::spawn(move || serve(stream, &state));
            }
        });
        Self { address, state }
    }

    /// Stores an image as `REPOSITORY:TAG`, and gives its reference.
    pub fn push(&self, name: &str, image: &Image) -> String {
        let (repository, _) = name.split_once(':').unwrap();
        image.blobs().into_iter().for_each(|blob| self.push_blob(repository, blob));
        self.push_manifest(name, image.manifest())
    }

    /// Stores a config or a layer.
    pub fn push_blob(&self, repository: &str, blob: Blob) {
        self.state.lock().content.insert(format!("/v2/{repository}/blobs/{}", blob.digest), blob);
    }

    /// Stores a manifest or an index as `REPOSITORY:TAG`, and gives its reference.
    pub fn push_manifest(&self, name: &str, manifest: Blob) -> String {
        let (repository, tag) = name.split_once(':').unwrap();
        for version in [tag, &manifest.digest] {
            let path = format!("/v2/{repository}/manifests/{version}");
            self.state.lock().content.insert(path, manifest.clone());
        }
        format!("docker://{}/{name}", self.address)
    }

    /// Keeps a repository for one login, given as `NAME:PASSWORD`.
    pub fn protect(&self, repository: &str, auth: Auth, login: &str) {
        let header = format!("Basic {}", BASE64_STANDARD.encode(login));
        self.state.lock().private.insert(repository.into(), (auth, header));
    }

    /// Lets `answer` see each request first, and answer in the registry's place.
    pub fn intercept(&self, answer: impl Fn(&Request) -> Option<Response> + Send + Sync + 'static) {
        self.state.lock().interceptor = Some(Arc::new(answer));
    }

    /// The requests so far whose line contains `part`.
    pub fn requests(&self, part: &str) -> Vec<Request> {
        self.state.lock().requests.iter().filter(|it| it.line.contains(part)).cloned().collect()
    }

    /// How often a blob has been asked for with `GET`.
    pub fn downloads(&self, blob: &Blob) -> usize {
        self.requests(&blob.digest).iter().filter(|it| it.line.starts_with("GET")).count()
    }
}

impl Drop for Registry {
    fn drop(&mut self) {
        self.state = Arc::default();
        // Wakes the listener, which then finds its state gone.
        let _ = TcpStream::connect(&self.address);
    }
}

fn serve(mut stream: TcpStream, state: &Mutex<State>) -> io::Result<()> {
    let mut reader = BufReader::new(&stream);
    // A client that tries TLS sends no line, and would wait for ever.
    if !reader.fill_buf()?.first().is_some_and(u8::is_ascii_uppercase) {
        return stream.write_all(b"HTTP/1.1 400 \r\n\r\n");
    }
    let head: Vec<_> =
        reader.lines().map_while(Result::ok).take_while(|it| !it.is_empty()).collect();
    let request = Request {
        line: head[0].trim_end_matches(" HTTP/1.1").into(),
        authorization: head.iter().find_map(|it| Some(it.strip_prefix("authorization: ")?.into())),
    };
    state.lock().requests.push(request.clone());
    let interceptor = state.lock().interceptor.clone();
    let address = stream.local_addr()?.to_string();
    let Response { status, headers, body, sent } = interceptor
        .and_then(|answer| answer(&request))
        .unwrap_or_else(|| state.lock().answer(&request, &address));
    let head = format!("HTTP/1.1 {status} \r\n{headers}connection: close\r\ncontent-length");
    stream.write_all(format!("{head}: {}\r\n\r\n", body.len()).as_bytes())?;
    stream.write_all(if request.line.starts_with("HEAD") { &[] } else { &body[..sent] })
}

impl State {
    fn answer(&self, request: &Request, address: &str) -> Response {
        let (_, path) = request.line.split_once(' ').unwrap();
        let given = request.authorization.as_deref().unwrap_or("anonymous");
        // A token is the login that it was given for, in another spelling.
        if path.starts_with("/token?service=test&scope=repository") {
            let json = format!(r#"{{"token": "{}"}}"#, hex::encode(given));
            return Response::new(200, json.into_bytes());
        }
        let rule = self.private.iter().find(|(name, _)| path.starts_with(&format!("/v2/{name}/")));
        let challenge = |text: &str| Response::new(401, []).header("www-authenticate", text);
        match (rule.map(|(_, rule)| rule), self.content.get(path)) {
            (Some((Auth::Basic, login)), _) if given != login => challenge(r#"Basic realm="test""#),
            (Some((Auth::Token, login)), _)
                if given != format!("Bearer {}", hex::encode(login)) =>
            {
                challenge(&format!(r#"Bearer realm="http://{address}/token",service="test""#))
            }
            (_, Some(blob)) => Response::new(200, blob.bytes.clone())
                .header("content-type", &blob.media_type)
                .header("docker-content-digest", &blob.digest),
            (_, None) => Response::new(404, *br#"{"errors": [{"message": "not here"}]}"#),
        }
    }
}
