//! Bazel's worker protocol: a request on the process's stdin, and one reply on its stdout.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use bytes::Bytes;
use prost::Message;
use serde::{Deserialize, Serialize, Serializer};

use crate::action::WorkerProtocol;

pub(super) const MAX_REPLY_BYTES: usize = 64 << 20;
const MAX_VARINT_BYTES: usize = 10;

/// Its `request_id` is always zero, which tells the process that requests come one at a time.
#[derive(Clone, PartialEq, Message, Serialize)]
pub(super) struct WorkRequest {
    #[prost(string, repeated, tag = "1")]
    pub(super) arguments: Vec<String>,
    #[prost(message, repeated, tag = "2")]
    pub(super) inputs: Vec<Input>,
}

#[derive(Clone, PartialEq, Message, Serialize)]
pub(super) struct Input {
    #[prost(string, tag = "1")]
    pub(super) path: String,
    /// The schema says bytes, and Bazel fills them with the hash in hex.
    #[prost(string, tag = "2")]
    #[serde(serialize_with = "as_base64")]
    pub(super) digest: String,
}

fn as_base64<S: Serializer>(text: &str, output: S) -> Result<S::Ok, S::Error> {
    output.serialize_str(&BASE64_STANDARD.encode(text))
}

impl WorkRequest {
    pub(super) fn frame(&self, protocol: WorkerProtocol) -> Vec<u8> {
        match protocol {
            WorkerProtocol::Proto => self.encode_length_delimited_to_vec(),
            WorkerProtocol::Json => {
                let mut line = serde_json::to_vec(self).expect("strings can always be written");
                line.push(b'\n');
                line
            }
        }
    }
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct WorkResponse {
    #[prost(int32, tag = "1")]
    pub(super) exit_code: i32,
    /// The schema says text, but a compiler may quote source that is not UTF-8.
    #[prost(bytes = "bytes", tag = "2")]
    pub(super) output: Bytes,
    #[prost(int32, tag = "3")]
    request_id: i32,
    #[prost(bool, tag = "4")]
    was_cancelled: bool,
}

/// Protobuf's JSON allows both spellings of a name, null for a default, and quoted numbers.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct JsonResponse {
    #[serde(alias = "exit_code")]
    exit_code: Option<JsonNumber>,
    output: Option<Bytes>,
    #[serde(alias = "request_id")]
    request_id: Option<JsonNumber>,
    #[serde(alias = "was_cancelled")]
    was_cancelled: Option<bool>,
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "expected a 32-bit number")]
enum JsonNumber {
    Plain(i32),
    Quoted(String),
}

impl JsonResponse {
    fn parse(text: &[u8]) -> Result<WorkResponse, BadReply> {
        let number = |field| match field {
            None => Ok(0),
            Some(JsonNumber::Plain(number)) => Ok(number),
            Some(JsonNumber::Quoted(text)) => text.parse().map_err(malformed),
        };
        let reply: Self = serde_json::from_slice(text).map_err(malformed)?;
        Ok(WorkResponse {
            exit_code: number(reply.exit_code)?,
            output: reply.output.unwrap_or_default(),
            request_id: number(reply.request_id)?,
            was_cancelled: reply.was_cancelled.unwrap_or_default(),
        })
    }
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum BadReply {
    #[error("its reply is malformed: {0}")]
    Malformed(String),
    #[error("its reply is longer than {} MiB", MAX_REPLY_BYTES >> 20)]
    TooLong,
    #[error("it wrote to stdout what no request asked for")]
    Unasked,
}

fn malformed(cause: impl ToString) -> BadReply {
    BadReply::Malformed(crate::fault::shortened(&cause.to_string()).into())
}

/// Gathers one reply from the pieces in which it arrives.
pub(super) struct ReplyReader {
    protocol: WorkerProtocol,
    received: Vec<u8>,
    object: ObjectScanner,
}

impl ReplyReader {
    pub(super) fn new(protocol: WorkerProtocol) -> Self {
        Self { protocol, received: Vec::new(), object: ObjectScanner::default() }
    }

    pub(super) fn received(&self) -> &[u8] {
        &self.received
    }

    /// Gives the reply once it is whole. Call it no more after that, or after an error.
    pub(super) fn push(&mut self, piece: &[u8]) -> Result<Option<WorkResponse>, BadReply> {
        self.received.extend_from_slice(piece);
        let end = match self.protocol {
            WorkerProtocol::Proto => delimited_end(&self.received)?,
            WorkerProtocol::Json => self.object.find_end(&self.received)?,
        };
        if end.unwrap_or(self.received.len()) > MAX_REPLY_BYTES {
            return Err(BadReply::TooLong);
        }
        let Some((frame, rest)) = end.and_then(|end| self.received.split_at_checked(end)) else {
            return Ok(None);
        };
        let reply = match self.protocol {
            WorkerProtocol::Proto => {
                WorkResponse::decode_length_delimited(frame).map_err(malformed)?
            }
            WorkerProtocol::Json => JsonResponse::parse(frame)?,
        };
        // What looks like a reply may then be a line of a log, and must not pass for a success.
        if !is_padding(self.protocol, rest) || reply.request_id != 0 || reply.was_cancelled {
            return Err(BadReply::Unasked);
        }
        Ok(Some(reply))
    }
}

/// Whether these bytes may stand between two replies.
pub(super) fn is_padding(protocol: WorkerProtocol, bytes: &[u8]) -> bool {
    match protocol {
        WorkerProtocol::Proto => bytes.is_empty(),
        WorkerProtocol::Json => bytes.trim_ascii().is_empty(),
    }
}

/// Where a message ends that begins with its length, once the length has arrived.
fn delimited_end(received: &[u8]) -> Result<Option<usize>, BadReply> {
    // No valid reply of 123 bytes begins like this, and the rest of those might never come.
    if matches!(received, [b'{', b'"' | b'}' | b' ' | b'\n' | b'\r', ..]) {
        return Err(malformed("it looks like JSON"));
    }
    if received.len() < MAX_VARINT_BYTES && received.iter().all(|byte| byte & 0x80 != 0) {
        return Ok(None);
    }
    let mut body = received;
    let len = prost::decode_length_delimiter(&mut body).map_err(malformed)?;
    Ok(Some(len.saturating_add(received.len() - body.len())))
}

/// Finds the end of a JSON object, which may span lines and need not be followed by anything. It
/// looks at each byte once, where parsing after every piece would take quadratic time.
#[derive(Default)]
struct ObjectScanner {
    scanned: usize,
    depth: usize,
    in_string: bool,
    escaped: bool,
}

impl ObjectScanner {
    fn find_end(&mut self, received: &[u8]) -> Result<Option<usize>, BadReply> {
        while let Some(&byte) = received.get(self.scanned) {
            self.scanned += 1;
            match byte {
                _ if self.escaped => self.escaped = false,
                b'\\' if self.in_string => self.escaped = true,
                b'"' if self.depth > 0 => self.in_string = !self.in_string,
                _ if self.in_string => {}
                b'{' => self.depth += 1,
                b'}' if self.depth == 1 => return Ok(Some(self.scanned)),
                b'}' if self.depth > 1 => self.depth -= 1,
                _ if self.depth > 0 || byte.is_ascii_whitespace() => {}
                _ => return Err(malformed("it does not begin with `{`")),
            }
        }
        Ok(None)
    }
}

#[cfg(test)]
mod tests {
    use WorkerProtocol::{Json, Proto};

    use super::*;

    fn read(
        protocol: WorkerProtocol,
        bytes: &[u8],
        piece: usize,
    ) -> Result<(i32, Bytes), BadReply> {
        let mut reader = ReplyReader::new(protocol);
        let reply = bytes.chunks(piece).find_map(|piece| reader.push(piece).transpose());
        reply.expect("the reply is whole").map(|reply| (reply.exit_code, reply.output))
    }

    #[test]
    fn requests_are_framed_as_bazel_frames_them() {
        let inputs = vec![Input { path: "a".into(), digest: "0f".into() }];
        let request = WorkRequest { arguments: vec!["x\n".into()], inputs };
        assert_eq!(request.frame(Proto), b"\x0d\x0a\x02x\n\x12\x07\x0a\x01a\x12\x020f");
        let json = r#"{"arguments":["x\n"],"inputs":[{"path":"a","digest":"MGY="}]}"#;
        assert_eq!(request.frame(Json), format!("{json}\n").as_bytes());
    }

    #[test]
    fn replies_are_read_in_pieces_of_any_size() {
        let long = [&b"\xcb\x01\x12\xc8\x01"[..], &[b'x'; 200]].concat();
        let cases: [(_, &[u8], _, &[u8]); 8] = [
            (Proto, b"\0", 0, b""),
            (Proto, b"\x08\x08\x03\x12\x02\xffa\x78\x01", 3, b"\xffa"),
            (Proto, &long, 0, &[b'x'; 200]),
            (Json, b"{}", 0, b""),
            (Json, b"\n{\n \"exitCode\": -1,\n \"new\": {\"a\": [{}]}\n}\n", -1, b""),
            (Json, br#"{"output":"}\"{\\","requestId":0}"#, 0, br#"}"{\"#),
            (Json, br#"{"exit_code":"2","output":null}"#, 2, b""),
            (Json, b"{\"output\":\"\xff\n\\u00e9\"}", 0, b"\xff\n\xc3\xa9"),
        ];
        for (protocol, bytes, exit_code, output) in cases {
            for piece in 1..=bytes.len() {
                assert_eq!(read(protocol, bytes, piece), Ok((exit_code, output.to_vec().into())));
            }
        }
    }

    #[test]
    fn bad_replies_are_refused_by_cause() {
        let endless = [&b"{\"output\":\""[..], &vec![b'x'; MAX_REPLY_BYTES]].concat();
        let cases: [(_, &[u8], _); 12] = [
            (Proto, b"\x02\x0f\x0f", "malformed"),
            (Proto, b"{}", "looks like JSON"),
            (Proto, &[0xff; 10], "malformed"),
            (Proto, b"\xff\xff\xff\x7f", "longer than 64 MiB"),
            (Proto, b"\0\0", "no request"),
            (Proto, b"\x02\x18\x07", "no request"),
            (Json, b"Starting\n{}", "begin with `{`"),
            (Json, br#"{"exitCode":1,"exitCode":0}"#, "duplicate"),
            (Json, br#"{"exitCode":4294967296}"#, "32-bit"),
            (Json, br#"{"level":"info"} {"exitCode":1}"#, "no request"),
            (Json, br#"{"wasCancelled":true}"#, "no request"),
            (Json, &endless, "longer than 64 MiB"),
        ];
        for (protocol, bytes, cause) in cases {
            let refusal = read(protocol, bytes, 1 << 16).unwrap_err().to_string();
            assert!(refusal.contains(cause), "{refusal}");
        }
    }
}
