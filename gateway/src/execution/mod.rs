//! The Execution service. An operation is a view of a job in the engine.

mod ending;
mod follow;
mod job_spec;
mod name;
mod operation;
mod operations;
mod output;
mod platform;
mod requester;
mod submit;
mod twins;
mod waiters;

use futures_util::{StreamExt, future, stream};
use headrace_cas::proto::longrunning::Operation;
use headrace_cas::proto::reapi::execution_server::Execution;
use headrace_cas::proto::reapi::{ExecuteRequest, ExecuteResponse, WaitExecutionRequest};
use headrace_cas::{Digest, Error};
use headrace_client::RefusalKind;
use tonic::{Code, Request, Response, Status};

use self::follow::Follower;
pub(crate) use self::name::OperationName;
use self::name::Subject;
pub(crate) use self::output::read_output;
pub(crate) use self::platform::Labels;
pub(crate) use self::requester::Requester;
pub(crate) use self::waiters::Waiters;
use crate::caller::Caller;
use crate::service::{Replies, Reply, Service};

#[tonic::async_trait]
impl Execution for Service {
    type ExecuteStream = Replies<Operation>;

    async fn execute(&self, request: Request<ExecuteRequest>) -> Reply<Self::ExecuteStream> {
        let (caller, requester) = (Caller::of(&request), Requester::of(&request));
        let request = request.into_inner();
        let instance = request.instance_name;
        let function = self.config.function(&instance, request.digest_function)?;
        let action = Digest::required(function, request.action_digest.as_ref(), "action_digest")?;
        let at_once = |response| {
            let name =
                OperationName { instance: instance.clone(), subject: Subject::Action(action) };
            Ok(only(operation::done(&name, action, &response)))
        };
        if !request.skip_cache_lookup
            && let Some(response) = self.cached_response(&instance, action).await?
        {
            self.activity.count_lookup(&caller, true);
            return at_once(response);
        }
        let admitted = match self.admit(&caller, &instance, action).await {
            Ok(admitted) => admitted,
            // Pants cannot read the details of an error of the call itself.
            Err(missing @ Error::Missing(_)) => {
                return at_once(operation::failure(missing.to_execute_status()));
            }
            Err(error) => return Err(error.into()),
        };
        let priority = request.execution_policy.unwrap_or_default().priority;
        let spec = job_spec::job_spec(&self.config, &caller, &admitted);
        let mut spec = spec.id(self.new_job_id(action)).priority(priority);
        self.check_platform(&admitted.platform, &mut spec).await?;
        let follower =
            Follower::start(self.clone(), requester, instance, spec, admitted.hold).await?;
        let job = follower.job.spec.id.clone();
        Ok(Response::new(self.activity.count_execution(caller, job, follower.into_stream())))
    }

    type WaitExecutionStream = Replies<Operation>;

    async fn wait_execution(
        &self,
        request: Request<WaitExecutionRequest>,
    ) -> Reply<Self::WaitExecutionStream> {
        let name = OperationName::parse(&request.get_ref().name)?;
        if let Subject::Action(_) = name.subject {
            return self.operation(&name).await.map(only);
        }
        let follower = Follower::attach(self.clone(), Requester::of(&request), name).await?;
        Ok(Response::new(follower.into_stream()))
    }
}

impl Service {
    /// A failure that a client put in the cache is no reason to skip a run.
    async fn cached_response(
        &self,
        instance: &str,
        action: Digest,
    ) -> Result<Option<ExecuteResponse>, Error> {
        let hit = self.cached_result(instance, action).await?.filter(|hit| hit.exit_code == 0);
        let cached = ExecuteResponse { cached_result: true, ..Default::default() };
        Ok(hit.map(|result| ExecuteResponse { result: Some(result), ..cached }))
    }
}

fn only(operation: Operation) -> Response<Replies<Operation>> {
    Response::new(stream::once(future::ok(operation)).boxed())
}

/// What a client is told when the engine does not do as asked.
fn engine_status(error: headrace_client::Error) -> Status {
    let code = match error.refusal_kind() {
        Some(RefusalKind::Invalid) => Code::InvalidArgument,
        Some(RefusalKind::NotFound) => Code::NotFound,
        Some(RefusalKind::Unroutable) => Code::FailedPrecondition,
        Some(RefusalKind::Full) => Code::ResourceExhausted,
        // The gateway's own token is at fault, not the caller's.
        Some(RefusalKind::Unauthenticated | RefusalKind::Forbidden) => Code::FailedPrecondition,
        _ if error.is_transient() => Code::Unavailable,
        _ => Code::Internal,
    };
    // A status travels in a header, which clients limit to 8 KiB once it is escaped.
    let message = format!("engine: {error}");
    Status::new(code, &message[..message.floor_char_boundary(2000)])
}
