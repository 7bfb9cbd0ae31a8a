//! What a job says about its action.

use std::time::{Duration, SystemTime};

use bytes::Bytes;

use super::{VERSION, check_version};
use crate::proto::{self, Message, reapi};
use crate::{Cas, Digest, DigestFunction, Error, Result};

/// A larger action or command is left in the store, because payloads live in the engine's memory and log.
const MAX_INLINE_BYTES: usize = 2 << 10;

/// All that an executor needs of an `Action` and its request.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct ActionJob {
    /// The instance whose action cache gets the result.
    pub instance: String,
    /// The action. Its outputs use the same digest function.
    pub action: Digest,
    /// The command, which [`load_command`](Self::load_command) gives.
    pub command: Digest,
    /// The root of the inputs.
    pub input_root: Digest,
    /// How long the command may run, with the gateway's default applied.
    pub timeout: Duration,
    /// The result stays out of the action cache.
    pub do_not_cache: bool,
    /// When the gateway accepted the action.
    pub queued_at: SystemTime,
    /// Blobs that are believed only for their digests.
    inline: Vec<Bytes>,
}

#[derive(Message)]
struct Payload {
    #[prost(uint32, tag = "1")]
    version: u32,
    #[prost(string, tag = "2")]
    instance: String,
    #[prost(int32, tag = "3")]
    digest_function: i32,
    #[prost(message, optional, tag = "4")]
    action: Option<reapi::Digest>,
    #[prost(message, optional, tag = "5")]
    command: Option<reapi::Digest>,
    #[prost(message, optional, tag = "6")]
    input_root: Option<reapi::Digest>,
    #[prost(uint64, tag = "7")]
    timeout_us: u64,
    #[prost(bool, tag = "8")]
    do_not_cache: bool,
    #[prost(uint64, tag = "9")]
    queued_us: u64,
    #[prost(bytes = "bytes", repeated, tag = "10")]
    inline: Vec<Bytes>,
}

impl ActionJob {
    /// The job for the action that `digest` names, queued now.
    pub fn new(
        instance: impl Into<String>,
        digest: Digest,
        action: &reapi::Action,
        timeout: Duration,
    ) -> Result<Self> {
        let field =
            |value: &Option<_>, name| Digest::required(digest.function(), value.as_ref(), name);
        Ok(Self {
            instance: instance.into(),
            action: digest,
            command: field(&action.command_digest, "Action.command_digest")?,
            input_root: field(&action.input_root_digest, "Action.input_root_digest")?,
            timeout,
            do_not_cache: action.do_not_cache,
            queued_at: SystemTime::now(),
            inline: Vec::new(),
        })
    }

    /// Carries the blob of the action or of its command along if it is small, which saves the
    /// executor a round trip.
    #[must_use]
    pub fn with_inline(mut self, blob: Bytes) -> Self {
        self.inline.extend((blob.len() <= MAX_INLINE_BYTES).then_some(blob));
        self
    }

    /// The command. Any producer can write a payload, so this first checks that the job is what its
    /// action says: otherwise a result of one command could be cached as that of another.
    pub async fn load_command(&self, cas: &Cas) -> Result<reapi::Command> {
        Ok(self.load_messages(cas).await?.1)
    }

    /// The action and its command, checked as by [`load_command`](Self::load_command).
    #[doc(hidden)]
    pub async fn load_messages(&self, cas: &Cas) -> Result<(reapi::Action, reapi::Command)> {
        let action = self.load(cas, self.action).await?;
        let stated = Self::new("", self.action, &action, self.timeout)?;
        if (stated.command, stated.input_root) != (self.command, self.input_root)
            || (stated.do_not_cache && !self.do_not_cache)
        {
            return Err(Error::Invalid(format!("the job differs from action {}", self.action)));
        }
        Ok((action, self.load(cas, self.command).await?))
    }

    async fn load<M: Message + Default>(&self, cas: &Cas, digest: Digest) -> Result<M> {
        let is_it = |blob: &&Bytes| {
            blob.len() as u64 == digest.size_bytes()
                && Digest::of(digest.function(), blob) == digest
        };
        match self.inline.iter().find(is_it) {
            Some(blob) => proto::decode(digest, blob.clone()),
            None => cas.read_message(digest).await,
        }
    }

    /// The job's payload.
    pub fn encode(&self) -> Bytes {
        let micros = |time: Duration| u64::try_from(time.as_micros()).unwrap_or(u64::MAX);
        let queued = self.queued_at.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        let payload = Payload {
            version: VERSION,
            instance: self.instance.clone(),
            digest_function: self.action.function().to_proto(),
            action: Some(self.action.to_proto()),
            command: Some(self.command.to_proto()),
            input_root: Some(self.input_root.to_proto()),
            timeout_us: micros(self.timeout),
            do_not_cache: self.do_not_cache,
            queued_us: micros(queued),
            inline: self.inline.clone(),
        };
        payload.encode_to_vec().into()
    }

    /// Reads a job's payload.
    pub fn decode(payload: &[u8]) -> Result<Self> {
        let payload = Payload::decode(payload)
            .map_err(|cause| Error::Invalid(format!("the job's payload is no action: {cause}")))?;
        check_version("the job's payload", payload.version)?;
        let function = DigestFunction::from_proto(payload.digest_function)?;
        Ok(Self {
            instance: payload.instance,
            action: Digest::required(function, payload.action.as_ref(), "action")?,
            command: Digest::required(function, payload.command.as_ref(), "command")?,
            input_root: Digest::required(function, payload.input_root.as_ref(), "input root")?,
            timeout: Duration::from_micros(payload.timeout_us),
            do_not_cache: payload.do_not_cache,
            queued_at: SystemTime::UNIX_EPOCH + Duration::from_micros(payload.queued_us),
            inline: payload.inline,
        })
    }
}

#[cfg(test)]
mod tests {
    use headrace_fixtures::{Fixtures, Protobuf};

    use super::*;

    #[test]
    fn every_field_keeps_its_format() {
        let fixtures = Fixtures::of(env!("CARGO_MANIFEST_DIR"));
        fixtures.check("payload", &Protobuf::<Payload>::default());
    }
}
