//! Both ends of an action: the client that asks for it, and the executor that runs it.

use headrace_cas::Digest;
use headrace_cas::job::{ActionJob, KIND};
use headrace_cas::proto::Message;
use headrace_cas::proto::longrunning::{CancelOperationRequest, Operation, operation};
use headrace_cas::proto::reapi::{
    self, Action, ActionResult, Command, ExecuteOperationMetadata, ExecuteRequest, ExecuteResponse,
};
use headrace_client::{Claim, Claimed, WorkerSpec};
use tonic::{Code, IntoRequest, Status, Streaming};

use crate::farm::{Farm, PATIENCE, TestGateway, digest, patiently};

/// An open Execute or WaitExecution stream.
pub(crate) struct Updates {
    stream: Streaming<Operation>,
    pub(crate) latest: Operation,
}

impl Updates {
    async fn open(mut stream: Streaming<Operation>) -> Result<Self, Status> {
        let latest = patiently(stream.message()).await?.expect("a first update");
        Ok(Self { stream, latest })
    }

    pub(crate) fn name(&self) -> String {
        self.latest.name.clone()
    }

    pub(crate) fn job_id(&self) -> String {
        self.latest.name.rsplit('/').next().unwrap().into()
    }

    pub(crate) fn metadata(&self) -> ExecuteOperationMetadata {
        Message::decode(&self.latest.metadata.as_ref().unwrap().value[..]).unwrap()
    }

    pub(crate) async fn next(&mut self) -> Result<(), Status> {
        let next = patiently(self.stream.message()).await?.expect("an update");
        assert_eq!(next.name, self.latest.name);
        self.latest = next;
        Ok(())
    }

    pub(crate) async fn finish(mut self) -> ExecuteResponse {
        while !self.latest.done {
            self.next().await.unwrap();
        }
        assert_eq!(self.metadata().stage(), reapi::execution_stage::Value::Completed);
        assert_eq!(patiently(self.stream.message()).await.unwrap(), None);
        response_of(&self.latest)
    }
}

pub(crate) fn response_of(operation: &Operation) -> ExecuteResponse {
    let Some(operation::Result::Response(any)) = &operation.result else { panic!("{operation:?}") };
    assert_eq!(any.type_url, "type.googleapis.com/build.bazel.remote.execution.v2.ExecuteResponse");
    ExecuteResponse::decode(&any.value[..]).unwrap()
}

#[track_caller]
pub(crate) fn assert_failed(response: &ExecuteResponse, code: Code, cause: &str) {
    let status = response.status.as_ref().expect("a status");
    assert!(status.code == code as i32 && status.message.contains(cause), "{status:?}");
}

pub(crate) fn command(program: &str) -> Command {
    Command { arguments: vec![program.into()], ..Default::default() }
}

pub(crate) fn platform(properties: &[(&str, &str)]) -> Option<reapi::Platform> {
    let property = |(name, value): &(&str, &str)| reapi::platform::Property {
        name: name.to_string(),
        value: value.to_string(),
    };
    Some(reapi::Platform { properties: properties.iter().map(property).collect() })
}

pub(crate) fn files(digests: &[Digest]) -> reapi::Directory {
    let file = |digest: &Digest| reapi::FileNode {
        name: digest.hex(),
        digest: Some(digest.to_proto()),
        ..Default::default()
    };
    reapi::Directory { files: digests.iter().map(file).collect(), ..Default::default() }
}

pub(crate) fn printing(stdout: &str) -> ExecuteResponse {
    let result = ActionResult {
        stdout_raw: stdout.into(),
        execution_metadata: Some(Default::default()),
        ..Default::default()
    };
    ExecuteResponse { result: Some(result), ..Default::default() }
}

impl TestGateway {
    /// Uploads an action without inputs, and gives the request that executes it.
    pub(crate) async fn action(&self, program: &str) -> ExecuteRequest {
        self.action_with(&command(program), |_| {}).await
    }

    pub(crate) async fn action_with(
        &self,
        command: &Command,
        edit: impl FnOnce(&mut Action),
    ) -> ExecuteRequest {
        let mut action = Action {
            command_digest: Some(self.put_message(command).await.to_proto()),
            input_root_digest: Some(digest("").to_proto()),
            ..Default::default()
        };
        edit(&mut action);
        let action_digest = Some(self.put_message(&action).await.to_proto());
        ExecuteRequest { action_digest, ..Default::default() }
    }

    pub(crate) async fn try_execute(
        &self,
        request: impl IntoRequest<ExecuteRequest>,
    ) -> Result<Updates, Status> {
        Updates::open(self.execution().execute(request).await?.into_inner()).await
    }

    pub(crate) async fn execute(&self, request: &ExecuteRequest) -> Updates {
        self.try_execute(request.clone()).await.unwrap()
    }

    pub(crate) async fn wait(&self, name: String) -> Result<Updates, Status> {
        let request = reapi::WaitExecutionRequest { name };
        Updates::open(self.execution().wait_execution(request).await?.into_inner()).await
    }

    pub(crate) async fn cancel(&self, name: String) -> Result<(), Status> {
        self.operations().cancel_operation(CancelOperationRequest { name }).await.map(drop)
    }
}

impl Farm {
    pub(crate) async fn claim(&self) -> Claimed {
        self.claim_as(WorkerSpec::default().name("tester")).await
    }

    pub(crate) async fn claim_as(&self, worker: WorkerSpec) -> Claimed {
        let claim = Claim::default().worker(worker.kind(KIND)).wait(PATIENCE).ttl(PATIENCE);
        self.engine.claim(&claim).await.unwrap().pop().expect("a job")
    }

    pub(crate) async fn complete(&self, job: Claimed, response: ExecuteResponse) {
        let action = ActionJob::decode(&job.payload).unwrap();
        let result = action.publish(&self.cas, response).await.unwrap();
        self.engine.complete(job.lease, result).await.unwrap();
    }

    /// Jobs that are pending or running.
    pub(crate) async fn live_jobs(&self) -> u64 {
        self.engine.stats().await.unwrap().iter().map(|queue| queue.pending + queue.running).sum()
    }
}
