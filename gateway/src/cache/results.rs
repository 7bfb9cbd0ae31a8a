//! The ActionCache service.

use std::collections::HashSet;
use std::sync::Arc;

use headrace_cas::proto::Message;
use headrace_cas::proto::reapi::action_cache_server::ActionCache;
use headrace_cas::proto::reapi::{self, ActionResult};
use headrace_cas::{Digest, DigestFunction, Result};
use tonic::{Request, Response, Status};

use super::storage::reply_holding;
use crate::memory::MIN_METERED_BYTES;
use crate::service::{Reply, Service};

/// Inlining stops before a result grows past this.
const MAX_INLINED_RESULT_BYTES: u64 = 1 << 20;
/// A result exists as it is stored, decoded, and as the reply.
const COPIES: u64 = 3;

/// A blob that a result names, with the field that can hold it inline.
type Inline<'a> = (&'a Option<reapi::Digest>, &'a mut Vec<u8>);

fn inline_fields(
    result: &mut ActionResult,
    [stdout, stderr]: [bool; 2],
    file: impl Fn(&str) -> bool,
) -> Vec<Inline<'_>> {
    let mut fields = Vec::new();
    fields.extend(stdout.then_some((&result.stdout_digest, &mut result.stdout_raw)));
    fields.extend(stderr.then_some((&result.stderr_digest, &mut result.stderr_raw)));
    let files = result.output_files.iter_mut().filter(|output| file(&output.path));
    fields.extend(files.map(|output| (&output.digest, &mut output.contents)));
    fields
}

/// The size of the reply, and the blobs to inline in it, each with its field.
type Inlining<'a> = (u64, Vec<(Digest, &'a mut Vec<u8>)>);

fn plan_inlining<'a>(
    result: &'a mut ActionResult,
    function: DigestFunction,
    request: &reapi::GetActionResultRequest,
) -> Result<Inlining<'a>> {
    let (mut reply_bytes, mut blobs) = (result.encoded_len() as u64, Vec::new());
    let paths: HashSet<_> = request.inline_output_files.iter().map(String::as_str).collect();
    let logs = [request.inline_stdout, request.inline_stderr];
    for (digest, field) in inline_fields(result, logs, |path| paths.contains(path)) {
        let Some(digest) = digest else { continue };
        let digest = Digest::from_proto(function, digest)?;
        if digest.size_bytes() <= MAX_INLINED_RESULT_BYTES.saturating_sub(reply_bytes) {
            reply_bytes += digest.size_bytes();
            blobs.push((digest, field));
        }
    }
    Ok((reply_bytes, blobs))
}

impl Service {
    /// An action's result, if it and all of its blobs are in the store.
    pub(crate) async fn cached_result(
        &self,
        instance: &str,
        action: Digest,
    ) -> Result<Option<ActionResult>> {
        let mut result = self.store.result(instance, action).await?;
        if let Some(result) = &mut result {
            // Buck2 rejects a result without it.
            result.execution_metadata.get_or_insert_default();
        }
        Ok(result)
    }
}

#[tonic::async_trait]
impl ActionCache for Service {
    async fn get_action_result(
        &self,
        call: Request<reapi::GetActionResultRequest>,
    ) -> Reply<ActionResult> {
        let (caller, request) = (crate::caller::Caller::of(&call), call.get_ref());
        let function = self.config.function(&request.instance_name, request.digest_function)?;
        let action = Digest::required(function, request.action_digest.as_ref(), "action_digest")?;
        let mut reservation = None;
        // At most twice, since the second time has a reservation.
        while let Some(mut result) = self.cached_result(&request.instance_name, action).await? {
            let (reply_bytes, blobs) = plan_inlining(&mut result, function, request)?;
            if reservation.is_none() && reply_bytes >= MIN_METERED_BYTES as u64 {
                let bytes = COPIES * reply_bytes;
                reservation = self.connection(&call).memory.try_reserve(bytes).map(Arc::new);
                if reservation.is_none() {
                    // A call that waits must not hold its result.
                    drop(blobs);
                    drop(result);
                    reservation = Some(self.reserve(&call, bytes).await);
                    continue;
                }
            }
            self.activity.count_lookup(&caller, true);
            for (digest, field) in blobs {
                if let Some(blob) = self.store.read(&[digest]).await?.pop().flatten() {
                    *field = blob.into();
                }
            }
            let Some(reservation) = reservation else { return Ok(Response::new(result)) };
            // The result may have been replaced during the wait.
            reservation.grow_to(COPIES * reply_bytes);
            return Ok(reply_holding(result, reservation));
        }
        self.activity.count_lookup(&caller, false);
        Err(Status::not_found(format!("action {action} has no cached result")))
    }

    async fn update_action_result(
        &self,
        request: Request<reapi::UpdateActionResultRequest>,
    ) -> Reply<ActionResult> {
        let request = request.into_inner();
        let function = self.config.function(&request.instance_name, request.digest_function)?;
        let action = Digest::required(function, request.action_digest.as_ref(), "action_digest")?;
        let Some(mut result) = request.action_result else {
            return Err(Status::invalid_argument("action_result is not set"));
        };
        // A client that sends a blob inline may not upload it, yet a hit needs it in the store.
        let mut blobs = Vec::new();
        for (digest, field) in inline_fields(&mut result, [true; 2], |_| true) {
            if let Some(digest) = digest.as_ref().filter(|_| !field.is_empty()) {
                blobs.push((Digest::from_proto(function, digest)?, field.clone().into()));
            }
        }
        let note = |error: &_| self.activity.room.note(error);
        self.cas.write(blobs).await.inspect_err(note)?;
        self.store.put_result(&request.instance_name, action, &result).await.inspect_err(note)?;
        Ok(Response::new(result))
    }
}
