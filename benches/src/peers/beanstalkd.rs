//! The cycle on beanstalkd: put, reserve, delete.

use std::net::SocketAddr;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, bail};
use bytes::Bytes;

use super::pipeline::{Answer, Peer, Protocol, Step, dial};
use super::text::{CRLF, NumberedPayload, block, line, number, put};

pub(crate) fn configure(command: &mut Command, address: SocketAddr, data: &Path, synced: bool) {
    command.args(["-l", &address.ip().to_string(), "-p", &address.port().to_string()]);
    command.arg(if synced { "-f0" } else { "-F" }).arg("-b").arg(data);
}

pub(crate) async fn connect(address: SocketAddr) -> Result<Peer> {
    let protocol = Beanstalkd { payload: NumberedPayload::new(), answered: 0 };
    Ok(Peer::start(dial(address).await?, protocol))
}

struct Beanstalkd {
    payload: NumberedPayload,
    answered: u64,
}

impl Protocol for Beanstalkd {
    fn encode(&mut self, _: u64, steps: &[Step], out: &mut Vec<u8>) {
        for step in steps {
            match step {
                Step::Enqueue(serial) => {
                    put(out, &[b"put 0 0 3600 "]);
                    self.payload.put(out, *serial);
                }
                Step::Claim => put(out, &[b"reserve-with-timeout 0\r\n"]),
                Step::Complete(id) => put(out, &[b"delete ", id, CRLF]),
                Step::Count => put(out, &[b"stats\r\n"]),
            }
        }
    }

    fn decode(&mut self, input: &mut &[u8], answers: &mut Vec<(u64, Answer)>) -> Result<bool> {
        let Some(head) = line(input) else { return Ok(false) };
        let mut words = head.split(|&byte| byte == b' ');
        let answer = match (words.next().unwrap_or_default(), words.next(), words.next()) {
            (b"INSERTED" | b"DELETED", ..) => Answer::Done,
            (b"TIMED_OUT", ..) => Answer::NoJob,
            (b"RESERVED", Some(id), Some(len)) => {
                let Some(payload) = block(input, number(len)? as usize) else { return Ok(false) };
                let serial = self.payload.serial(payload)?;
                Answer::Job { serial, lease: Bytes::copy_from_slice(id) }
            }
            (b"OK", Some(len), _) => {
                let Some(stats) = block(input, number(len)? as usize) else { return Ok(false) };
                let stats = str::from_utf8(stats)?;
                let stat = |key: &str| {
                    let value = stats.lines().find_map(|line| line.strip_prefix(key));
                    number(value.with_context(|| format!("no {key}"))?.trim().as_bytes())
                };
                let unfinished = stat("current-jobs-ready:")? + stat("current-jobs-reserved:")?;
                Answer::Counts { unfinished, completed: stat("cmd-delete:")? }
            }
            _ => bail!("beanstalkd said {}", String::from_utf8_lossy(head)),
        };
        answers.push((self.answered, answer));
        self.answered += 1;
        Ok(true)
    }
}
