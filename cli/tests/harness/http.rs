//! A server's HTTP listener, a connection to each request.

use std::io::{Read, Write};
use std::net::TcpStream;

use serde_json::Value;

use super::{PATIENCE, Process};

#[derive(Clone)]
pub(crate) struct Http {
    pub(crate) address: String,
    headers: Vec<String>,
}

#[derive(Debug)]
pub(crate) struct Answer {
    pub(crate) status: u16,
    pub(crate) head: String,
    pub(crate) body: String,
}

impl Http {
    pub(crate) fn of(server: &Process) -> Self {
        let address = server.address("http");
        Self { headers: vec![format!("Host: {address}")], address }
    }

    /// The same with one header added or replaced.
    pub(crate) fn with(&self, name: &str, value: &str) -> Self {
        let mut other = self.clone();
        other.headers.retain(|header| !header.starts_with(name));
        other.headers.push(format!("{name}: {value}"));
        other
    }

    /// Sends `METHOD PATH`. A path that does not start with a slash is under `/api/v1/`.
    pub(crate) fn begin(&self, line: &str, body: &str) -> TcpStream {
        let (method, path) = line.split_once(' ').unwrap();
        let base = if path.starts_with('/') { "" } else { "/api/v1/" };
        let mut headers = self.headers.join("\r\n");
        if !headers.contains("Content-Length") {
            headers += &format!("\r\nContent-Length: {}", body.len());
        }
        let mut stream = TcpStream::connect(&self.address).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        let head = format!("{method} {base}{path} HTTP/1.1\r\n{headers}\r\nConnection: close");
        stream.write_all(format!("{head}\r\n\r\n{body}").as_bytes()).unwrap();
        stream
    }

    pub(crate) fn send(&self, line: &str, body: &str) -> Answer {
        let mut response = String::new();
        self.begin(line, body).read_to_string(&mut response).unwrap();
        let (head, body) = response.split_once("\r\n\r\n").unwrap();
        Answer { status: head[9..12].parse().unwrap(), head: head.into(), body: body.into() }
    }

    /// The JSON of a request that succeeds.
    #[track_caller]
    pub(crate) fn ok(&self, line: &str, body: impl ToString) -> Value {
        let answer = self.send(line, &body.to_string());
        assert_eq!(answer.status, 200, "{line}: {answer:#?}");
        serde_json::from_str(&answer.body).unwrap()
    }

    #[track_caller]
    pub(crate) fn get(&self, path: &str) -> Value {
        self.ok(&format!("GET {path}"), "")
    }

    /// Asserts a refusal's status, and that its JSON holds `cause`.
    #[track_caller]
    pub(crate) fn refuses(&self, line: &str, body: &str, status: u16, cause: &str) {
        let answer = self.send(line, body);
        assert!(answer.status == status && answer.body.contains(cause), "{line}: {answer:#?}");
        serde_json::from_str::<Value>(&answer.body).unwrap();
    }

    /// The value of a series in `/metrics`, named without the prefix.
    pub(crate) fn metric(&self, series: &str) -> Option<f64> {
        let (text, prefix) = (self.send("GET /metrics", "").body, format!("headrace_{series} "));
        text.lines().find_map(|line| line.strip_prefix(&prefix)?.parse().ok())
    }
}
