//! What a finished job says about its action.

use bytes::Bytes;
use headrace_wire::Lease;

use super::{ActionJob, VERSION, check_version};
use crate::proto::reapi::{self, ExecuteResponse};
use crate::proto::{Code, Message};
use crate::{Cas, Digest, DigestFunction, Error, Result};

/// A larger response goes to the store, because the engine keeps results in memory.
const MAX_INLINE_RESPONSE_BYTES: usize = 4 << 10;
/// The exit code of a command that SIGKILL ended.
const KILLED: i32 = 128 + 9;

#[derive(Message)]
struct JobResult {
    #[prost(uint32, tag = "1")]
    version: u32,
    #[prost(message, optional, tag = "2")]
    inline: Option<ExecuteResponse>,
    /// Always SHA-256.
    #[prost(message, optional, tag = "3")]
    stored: Option<reapi::Digest>,
}

impl ActionJob {
    /// Writes the action cache if the response belongs there, and gives the job's result.
    /// The outputs must be in the store already.
    pub async fn publish(&self, cas: &Cas, response: ExecuteResponse) -> Result<Bytes> {
        let ok = response.status.as_ref().is_none_or(|status| status.code == Code::Ok as i32);
        if let Some(result) = &response.result
            && ok
            && result.exit_code == 0
            && !self.do_not_cache
        {
            cas.cache_result(&self.instance, self.action, result).await?;
        }
        let mut result = JobResult { version: VERSION, inline: None, stored: None };
        if response.encoded_len() <= MAX_INLINE_RESPONSE_BYTES {
            result.inline = Some(response);
        } else {
            let data = response.encode_to_vec();
            let digest = Digest::of(DigestFunction::Sha256, &data);
            cas.write(vec![(digest, data.into())]).await?;
            result.stored = Some(digest.to_proto());
        }
        Ok(result.encode_to_vec().into())
    }

    /// Keeps what an attempt had printed when it ended without a response, for the gateway to find
    /// under [`output_key`](Self::output_key). It goes in the action cache because a lost lease can
    /// report nothing, and no producer can write there.
    #[doc(hidden)]
    pub async fn keep_output(
        &self,
        cas: &Cas,
        lease: &Lease,
        mut output: reapi::ActionResult,
    ) -> Result<()> {
        output.exit_code = KILLED;
        cas.cache_result(&self.instance, self.output_key(&lease.id, lease.token), &output).await
    }

    /// The digest of a text that is no action, and so is no build's key.
    #[doc(hidden)]
    pub fn output_key(&self, job_id: &str, lease: u64) -> Digest {
        let text = format!("headrace: output of lease {lease} on {job_id}");
        Digest::of(self.action.function(), text.as_bytes())
    }
}

/// The response that [`ActionJob::publish`] turned into a job's `result`.
pub async fn read_result(cas: &Cas, result: &[u8]) -> Result<ExecuteResponse> {
    let result = JobResult::decode(result)
        .map_err(|cause| Error::Invalid(format!("the job's result is no response: {cause}")))?;
    check_version("the job's result", result.version)?;
    if let Some(response) = result.inline {
        return Ok(response);
    }
    let digest = Digest::required(DigestFunction::Sha256, result.stored.as_ref(), "response")?;
    cas.read_message(digest).await
}

#[cfg(test)]
mod tests {
    use headrace_fixtures::{Fixtures, Protobuf};

    use super::*;

    #[test]
    fn every_field_keeps_its_format() {
        let fixtures = Fixtures::of(env!("CARGO_MANIFEST_DIR"));
        fixtures.check("result", &Protobuf::<JobResult>::default());
    }
}
