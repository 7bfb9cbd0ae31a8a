//! The cycle on Valkey and Redis: one Lua script a step.

use std::collections::VecDeque;
use std::mem::discriminant;
use std::net::SocketAddr;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, bail, ensure};
use bytes::Bytes;

use super::pipeline::{Answer, Peer, Protocol, Step, dial, exchange};
use super::text::{CRLF, block, line, number, put, put_number};
use crate::settings::PAYLOAD_BYTES;

// A job is a hash under its id, `pending` a list, and `leases` a sorted set by expiry. A lease is
// the attempt's number and the id, and a completion with an older one is refused.
const ENQUEUE: &str = "
    if redis.call('HSETNX', ARGV[1], 'payload', ARGV[2]) == 0 then return 0 end
    redis.call('RPUSH', 'pending', ARGV[1])
    return 1";
const CLAIM: &str = "
    local id = redis.call('LPOP', 'pending')
    if not id then return {} end
    redis.call('ZADD', 'leases', ARGV[1], id)
    return {redis.call('HINCRBY', id, 'attempt', 1) .. ' ' .. id, redis.call('HGET', id, 'payload')}";
const COMPLETE: &str = "
    if redis.call('HGET', ARGV[2], 'attempt') ~= ARGV[1] then return 0 end
    redis.call('ZREM', 'leases', ARGV[2])
    redis.call('DEL', ARGV[2])
    redis.call('INCR', 'completed')
    return 1";

// The same for many jobs, with one command for all of them wherever there is one.
const ENQUEUE_MANY: &str = "
    local ids = {}
    for i = 1, #ARGV, 2 do
        if redis.call('HSETNX', ARGV[i], 'payload', ARGV[i + 1]) == 1 then ids[#ids + 1] = ARGV[i] end
    end
    if #ids > 0 then redis.call('RPUSH', 'pending', unpack(ids)) end
    return #ids";
const CLAIM_MANY: &str = "
    local ids = redis.call('LPOP', 'pending', ARGV[2])
    if not ids then return {} end
    local jobs, leases = {}, {}
    for i, id in ipairs(ids) do
        jobs[2 * i - 1] = redis.call('HINCRBY', id, 'attempt', 1) .. ' ' .. id
        jobs[2 * i] = redis.call('HGET', id, 'payload')
        leases[2 * i - 1], leases[2 * i] = ARGV[1], id
    end
    redis.call('ZADD', 'leases', unpack(leases))
    return jobs";
const COMPLETE_MANY: &str = "
    local ids = {}
    for i = 1, #ARGV, 2 do
        if redis.call('HGET', ARGV[i + 1], 'attempt') == ARGV[i] then ids[#ids + 1] = ARGV[i + 1] end
    end
    if #ids == 0 then return 0 end
    redis.call('ZREM', 'leases', unpack(ids))
    redis.call('DEL', unpack(ids))
    redis.call('INCRBY', 'completed', #ids)
    return #ids";
const COUNT: &str = "
    local unfinished = redis.call('LLEN', 'pending') + redis.call('ZCARD', 'leases')
    return {tostring(unfinished), redis.call('GET', 'completed') or '0'}";

/// Makes the ids about as long as those that Headrace gets.
const ID_PREFIX: &[u8] = b"bench:jobs:";
/// Most steps in one call of a script for many jobs.
pub(crate) const BATCH_JOBS: usize = 64;

pub(crate) fn configure(command: &mut Command, address: SocketAddr, data: &Path, synced: bool) {
    command.args(["--bind", &address.ip().to_string(), "--port", &address.port().to_string()]);
    command.args(["--appendonly", "yes", "--appendfsync", if synced { "always" } else { "no" }]);
    // At its best: it never pauses to compact, and a job fits the compact form of a hash.
    command.args(["--save", "", "--auto-aof-rewrite-percentage", "0"]);
    command.args(["--hash-max-listpack-value", "512", "--dir"]).arg(data);
}

pub(crate) async fn connect(address: SocketAddr, batched: bool) -> Result<Peer> {
    let mut stream = dial(address).await?;
    let mut load = async |one: &str, many: &str| {
        let mut request = b"*3\r\n".to_vec();
        for word in ["SCRIPT", "LOAD", if batched { many } else { one }] {
            put_bulk(&mut request, &[word.as_bytes()]);
        }
        exchange(&mut stream, &request, |input| Ok(bulk(input)?.map(<[u8]>::to_vec))).await
    };
    let protocol = Valkey {
        enqueue: load(ENQUEUE, ENQUEUE_MANY).await?,
        claim: load(CLAIM, CLAIM_MANY).await?,
        complete: load(COMPLETE, COMPLETE_MANY).await?,
        count: load(COUNT, COUNT).await?,
        batch_jobs: if batched { BATCH_JOBS } else { 1 },
        payload: headrace_load::filler(PAYLOAD_BYTES),
        expiry: 0,
        calls: VecDeque::new(),
    };
    Ok(Peer::start(stream, protocol))
}

fn put_bulk(out: &mut Vec<u8>, parts: &[&[u8]]) {
    out.push(b'$');
    put_number(out, parts.iter().map(|part| part.len() as u64).sum());
    put(out, &[CRLF]);
    put(out, parts);
    put(out, &[CRLF]);
}

/// The number on a line that opens with `marker`.
fn header(input: &mut &[u8], marker: u8) -> Result<Option<u64>> {
    match line(input) {
        None => Ok(None),
        Some([first, digits @ ..]) if *first == marker => number(digits).map(Some),
        Some(other) => bail!("the server said {}", String::from_utf8_lossy(other)),
    }
}

fn bulk<'a>(input: &mut &'a [u8]) -> Result<Option<&'a [u8]>> {
    Ok(header(input, b'$')?.and_then(|len| block(input, len as usize)))
}

fn pair<'a>(input: &mut &'a [u8]) -> Result<Option<(&'a [u8], &'a [u8])>> {
    let Some(first) = bulk(input)? else { return Ok(None) };
    Ok(bulk(input)?.map(|second| (first, second)))
}

fn split_lease(lease: &[u8]) -> (&[u8], &[u8]) {
    let space = memchr::memchr(b' ', lease).unwrap_or(0);
    (&lease[..space], lease.get(space + 1..).unwrap_or_default())
}

#[derive(Clone, Copy)]
enum Expected {
    Accepted,
    Jobs,
    Counts,
}

struct Valkey {
    enqueue: Vec<u8>,
    claim: Vec<u8>,
    complete: Vec<u8>,
    count: Vec<u8>,
    batch_jobs: usize,
    payload: Bytes,
    /// Stands for a clock, in the scores of leases.
    expiry: u64,
    /// What each unanswered call returns, and the numbers of the steps in it.
    calls: VecDeque<(Expected, std::ops::Range<u64>)>,
}

impl Valkey {
    fn encode_call(&mut self, steps: &[Step], out: &mut Vec<u8>) -> Expected {
        let (script, arguments, expected) = match steps[0] {
            Step::Enqueue(_) => (&self.enqueue, 2 * steps.len(), Expected::Accepted),
            Step::Claim => (&self.claim, 2, Expected::Jobs),
            Step::Complete(_) => (&self.complete, 2 * steps.len(), Expected::Accepted),
            Step::Count => (&self.count, 0, Expected::Counts),
        };
        out.push(b'*');
        put_number(out, 3 + arguments as u64);
        put(out, &[b"\r\n$7\r\nEVALSHA\r\n$40\r\n", script, b"\r\n$1\r\n0\r\n"]);
        let mut digits = itoa::Buffer::new();
        if matches!(expected, Expected::Jobs) {
            self.expiry += 1;
            put_bulk(out, &[digits.format(self.expiry).as_bytes()]);
            put_bulk(out, &[digits.format(steps.len()).as_bytes()]);
        }
        for step in steps {
            match step {
                Step::Enqueue(serial) => {
                    put_bulk(out, &[ID_PREFIX, digits.format(*serial).as_bytes()]);
                    put_bulk(out, &[&self.payload]);
                }
                Step::Complete(lease) => {
                    let (attempt, id) = split_lease(lease);
                    put_bulk(out, &[attempt]);
                    put_bulk(out, &[id]);
                }
                Step::Claim | Step::Count => {}
            }
        }
        expected
    }

    fn job(&self, lease: &[u8], payload: &[u8]) -> Result<Answer> {
        ensure!(payload == self.payload, "a job has another payload");
        let serial = split_lease(lease).1.strip_prefix(ID_PREFIX).context("an unknown id")?;
        Ok(Answer::Job { serial: number(serial)?, lease: Bytes::copy_from_slice(lease) })
    }
}

impl Protocol for Valkey {
    fn encode(&mut self, mut first: u64, steps: &[Step], out: &mut Vec<u8>) {
        let batch_jobs = self.batch_jobs;
        let runs = steps.chunk_by(|one, next| discriminant(one) == discriminant(next));
        for steps in runs.flat_map(|run| run.chunks(batch_jobs)) {
            let expected = self.encode_call(steps, out);
            self.calls.push_back((expected, first..first + steps.len() as u64));
            first += steps.len() as u64;
        }
    }

    fn decode(&mut self, input: &mut &[u8], answers: &mut Vec<(u64, Answer)>) -> Result<bool> {
        let Some((expected, mut steps)) = self.calls.front().cloned() else { return Ok(false) };
        let marker = if matches!(expected, Expected::Accepted) { b':' } else { b'*' };
        let Some(count) = header(input, marker)? else { return Ok(false) };
        match expected {
            Expected::Accepted => {
                ensure!(count == steps.end - steps.start, "a script refused a job");
                answers.extend(steps.map(|step| (step, Answer::Done)));
            }
            Expected::Jobs => {
                let answered = answers.len();
                for step in steps.by_ref().take(count as usize / 2) {
                    let Some((lease, payload)) = pair(input)? else {
                        answers.truncate(answered);
                        return Ok(false);
                    };
                    answers.push((step, self.job(lease, payload)?));
                }
                answers.extend(steps.map(|step| (step, Answer::NoJob)));
            }
            Expected::Counts => {
                let Some((unfinished, completed)) = pair(input)? else { return Ok(false) };
                let (unfinished, completed) = (number(unfinished)?, number(completed)?);
                answers.extend(steps.map(|step| (step, Answer::Counts { unfinished, completed })));
            }
        }
        self.calls.pop_front();
        Ok(true)
    }
}
