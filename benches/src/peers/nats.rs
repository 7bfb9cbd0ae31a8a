//! The cycle on NATS JetStream: publish to a work queue, pull one message, acknowledge it.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, bail, ensure};
use bytes::Bytes;
use serde_json::{Value, json};

use super::pipeline::{Answer, Peer, Protocol, Step, dial, exchange};
use super::text::{CRLF, NumberedPayload, block, line, number, put, put_number};

const SUBJECT: &[u8] = b"jobs";
const PULL: &[u8] = br#"{"batch":1,"expires":5000000000}"#;
const HOUR_NS: u64 = 3_600_000_000_000;

pub(crate) fn configure(
    command: &mut Command,
    address: SocketAddr,
    data: &Path,
    synced: bool,
) -> Result<()> {
    let config = json!({
        "listen": address.to_string(),
        // The generator does not answer the server's pings.
        "ping_interval": "1h",
        "ping_max": 100,
        "jetstream": { "store_dir": data, "sync_interval": if synced { "always" } else { "1h" } },
    });
    let file = data.join("nats.conf");
    std::fs::write(&file, serde_json::to_vec_pretty(&config)?)?;
    command.arg("--config").arg(file);
    Ok(())
}

pub(crate) async fn connect(address: SocketAddr) -> Result<Peer> {
    let mut stream = dial(address).await?;
    let inbox = format!("i{:x}.", fastrand::u64(..));
    let options = json!({ "verbose": false, "headers": true, "no_responders": true });
    let hello = format!("CONNECT {options}\r\nSUB {inbox}* 1\r\nPING\r\n");
    let pong = |input: &mut &[u8]| Ok(memchr::memmem::find(input, b"PONG\r\n"));
    exchange(&mut stream, hello.as_bytes(), pong).await?;

    let queue = json!({ "name": "jobs", "retention": "workqueue", "storage": "file" });
    let consumer = json!({ "stream_name": "jobs", "config": {
        "durable_name": "workers", "ack_policy": "explicit", "ack_wait": HOUR_NS,
        "max_ack_pending": -1, "max_waiting": 100_000,
    }});
    for (api, body) in [("STREAM.CREATE.jobs", queue), ("CONSUMER.CREATE.jobs.workers", consumer)] {
        let body = body.to_string();
        let request = format!("PUB $JS.API.{api} {inbox}0 {}\r\n{body}\r\n", body.len());
        let reply = exchange(&mut stream, request.as_bytes(), |input| {
            while let Some(parsed) = message(input)? {
                if let Some(message) = parsed {
                    return Ok(Some(serde_json::from_slice::<Value>(message.body)?));
                }
            }
            Ok(None)
        });
        let reply = reply.await?;
        ensure!(reply["error"].is_null(), "NATS refused {api}: {reply}");
    }
    let protocol = Nats { inbox, payload: NumberedPayload::new(), pulls: VecDeque::new() };
    Ok(Peer::start(stream, protocol))
}

struct Message<'a> {
    subject: &'a [u8],
    reply_to: &'a [u8],
    /// Only the server's status messages have headers here.
    is_status: bool,
    body: &'a [u8],
}

/// `None` until all of it is there, and `Some(None)` for a line that is not a message.
fn message<'a>(input: &mut &'a [u8]) -> Result<Option<Option<Message<'a>>>> {
    let Some(head) = line(input) else { return Ok(None) };
    let mut words = head.split(|&byte| byte == b' ').filter(|word| !word.is_empty());
    let is_status = match words.next().unwrap_or_default() {
        b"MSG" => false,
        b"HMSG" => true,
        b"INFO" | b"PING" => return Ok(Some(None)),
        _ => bail!("NATS said {}", String::from_utf8_lossy(head)),
    };
    let len = number(words.next_back().unwrap_or_default())?;
    let (subject, reply_to) = (words.next().unwrap_or_default(), words.nth(1).unwrap_or_default());
    Ok(block(input, len as usize).map(|body| Some(Message { subject, reply_to, is_status, body })))
}

struct Nats {
    inbox: String,
    payload: NumberedPayload,
    /// A delivery does not say which pull it answers, and any will do.
    pulls: VecDeque<u64>,
}

impl Nats {
    fn publish(&self, out: &mut Vec<u8>, subject: &[u8], number: u64) {
        put(out, &[b"PUB ", subject, b" ", self.inbox.as_bytes()]);
        put_number(out, number);
        out.push(b' ');
    }

    fn request(&self, out: &mut Vec<u8>, subject: &[u8], number: u64, body: &[u8]) {
        self.publish(out, subject, number);
        put_number(out, body.len() as u64);
        put(out, &[CRLF, body, CRLF]);
    }

    fn next_pull(&mut self) -> Result<u64> {
        self.pulls.pop_front().context("a delivery that nobody pulled")
    }
}

impl Protocol for Nats {
    fn encode(&mut self, first: u64, steps: &[Step], out: &mut Vec<u8>) {
        for (number, step) in (first..).zip(steps) {
            match step {
                Step::Enqueue(serial) => {
                    self.publish(out, SUBJECT, number);
                    self.payload.put(out, *serial);
                }
                Step::Claim => {
                    self.request(out, b"$JS.API.CONSUMER.MSG.NEXT.jobs.workers", number, PULL);
                    self.pulls.push_back(number);
                }
                Step::Complete(subject) => self.request(out, subject, number, b"+ACK"),
                Step::Count => self.request(out, b"$JS.API.STREAM.INFO.jobs", number, b""),
            }
        }
    }

    fn decode(&mut self, input: &mut &[u8], answers: &mut Vec<(u64, Answer)>) -> Result<bool> {
        let Some(parsed) = message(input)? else { return Ok(false) };
        let Some(Message { subject, reply_to, is_status, body }) = parsed else { return Ok(true) };
        if subject == SUBJECT {
            let (serial, lease) = (self.payload.serial(body)?, Bytes::copy_from_slice(reply_to));
            answers.push((self.next_pull()?, Answer::Job { serial, lease }));
            return Ok(true);
        }
        if is_status {
            let expired = body.starts_with(b"NATS/1.0 408");
            ensure!(expired, "NATS said {}", String::from_utf8_lossy(body));
            answers.push((self.next_pull()?, Answer::NoJob));
            return Ok(true);
        }
        let step = number(subject.strip_prefix(self.inbox.as_bytes()).unwrap_or(subject))?;
        let answer = if body.is_empty() || body.starts_with(br#"{"stream""#) {
            Answer::Done
        } else {
            let info: Value = serde_json::from_slice(body)?;
            let count =
                |key| info["state"][key].as_u64().with_context(|| format!("NATS said {info}"));
            let unfinished = count("messages")?;
            Answer::Counts { unfinished, completed: count("last_seq")? - unfinished }
        };
        answers.push((step, answer));
        Ok(true)
    }
}
