//! The Operations service.

use std::time::Duration;

use futures_util::{StreamExt, future};
use headrace_cas::MAX_BATCH_BYTES;
use headrace_cas::job::KIND;
use headrace_cas::proto::Message;
use headrace_cas::proto::longrunning::operations_server::Operations;
use headrace_cas::proto::longrunning::{self, Operation};
use headrace_client::{JobInfo, ListQuery, State};
use tonic::{Code, Request, Response, Status};

use super::follow::Follower;
use super::job_spec::INSTANCE_ATTR;
use super::name::Subject;
use super::twins::is_twin;
use super::{OperationName, Requester, engine_status, operation};
use crate::auth::group_of;
use crate::instance::{self, quoted};
use crate::service::{Reply, Service};

const MAX_PAGE_OPERATIONS: u32 = 100;
/// Pages of the engine that one call looks through for a first match.
const MAX_EMPTY_PAGES: usize = 64;
const MAX_WAIT: Duration = Duration::from_hours(24);

impl Service {
    /// An operation as it is now.
    pub(super) async fn operation(&self, name: &OperationName) -> Result<Operation, Status> {
        if let Subject::Action(action) = name.subject {
            let response = self.cached_response(&name.instance, action).await?;
            return Ok(operation::done(name, action, &response.ok_or_else(|| name.unknown())?));
        }
        let job = self.job_of(name).await?;
        let action = operation::action_of(name, &job)?.action;
        Ok(operation::describe(self, name, action, &job).await)
    }

    async fn job_of(&self, name: &OperationName) -> Result<JobInfo, Status> {
        let job = self.engine.show(name.first_job()?).await.map_err(engine_status)?;
        if job.state == State::Cancelled && job.spec.id != name.own_job()? {
            let own = self.engine.show(name.own_job()?).await.ok();
            return Ok(own.filter(|own| is_twin(&job.spec, &own.spec)).unwrap_or(job));
        }
        Ok(job)
    }

    /// The operations of one page of jobs.
    async fn operations(
        &self,
        instance: &str,
        jobs: Vec<JobInfo>,
    ) -> Result<Vec<Operation>, Status> {
        let listed = jobs.into_iter().filter(|job| {
            job.spec.kind == KIND && job.spec.attrs.get(INSTANCE_ATTR).unwrap_or("") == instance
        });
        let described = future::join_all(listed.map(|job| async {
            let subject = Subject::Job(job.spec.id);
            self.operation(&OperationName { instance: instance.into(), subject }).await
        }));
        // A job may pass its retention between the listing and the look.
        let gone = |status: &Status| status.code() == Code::NotFound;
        described.await.into_iter().filter(|each| !each.as_ref().is_err_and(gone)).collect()
    }
}

/// A filter is `key=value` terms, apart by spaces or `&`.
fn parse_filter(filter: &str) -> Result<ListQuery, Status> {
    let mut query = ListQuery::default();
    for term in filter.split([' ', '&']).filter(|term| !term.is_empty()) {
        let refusal = || {
            let keys = "state, queue, group, worker or search";
            Status::invalid_argument(format!("filter {} is not {keys}=VALUE", quoted(term)))
        };
        query = match term.split_once('=').ok_or_else(refusal)? {
            ("state", name) => {
                query.state(*State::ALL.iter().find(|s| s.as_str() == name).ok_or_else(refusal)?)
            }
            ("queue", queue) => query.queue(queue),
            ("group", group) => query.group(group),
            ("worker", worker) => query.worker(worker),
            ("search", text) => query.search(text),
            _ => return Err(refusal()),
        };
    }
    Ok(query)
}

#[tonic::async_trait]
impl Operations for Service {
    async fn list_operations(
        &self,
        request: Request<longrunning::ListOperationsRequest>,
    ) -> Reply<longrunning::ListOperationsResponse> {
        let request = request.into_inner();
        let instance = match instance::split(&request.name) {
            Some((instance, "operations" | "operations/")) => instance,
            _ => &request.name,
        };
        instance::check(instance)?;
        let mut query = parse_filter(&request.filter)?;
        query.max = match u32::try_from(request.page_size) {
            Ok(size @ 1..MAX_PAGE_OPERATIONS) => size,
            _ => MAX_PAGE_OPERATIONS,
        };
        if !request.page_token.is_empty() {
            let malformed = |_| Status::invalid_argument("malformed page_token");
            query.cursor = request.page_token.parse().map_err(malformed)?;
        }
        let mut reply = longrunning::ListOperationsResponse::default();
        for _ in 0..MAX_EMPTY_PAGES {
            let page = self.engine.list(query.clone()).await.map_err(engine_status)?;
            reply.operations = self.operations(instance, page.jobs).await?;
            if reply.encoded_len() as u64 > MAX_BATCH_BYTES && query.max > 1 {
                query.max /= 2;
                continue;
            }
            reply.next_page_token = page.next.map(|next| next.to_string()).unwrap_or_default();
            match page.next {
                Some(next) if reply.operations.is_empty() => query.cursor = next,
                _ => return Ok(Response::new(reply)),
            }
        }
        let next_page_token = query.cursor.to_string();
        Ok(Response::new(longrunning::ListOperationsResponse {
            next_page_token,
            ..Default::default()
        }))
    }

    async fn get_operation(
        &self,
        request: Request<longrunning::GetOperationRequest>,
    ) -> Reply<Operation> {
        self.operation(&OperationName::parse(&request.get_ref().name)?).await.map(Response::new)
    }

    async fn delete_operation(
        &self,
        _: Request<longrunning::DeleteOperationRequest>,
    ) -> Reply<headrace_cas::proto::protobuf::Empty> {
        Err(Status::unimplemented("finished operations are deleted by the engine's retention"))
    }

    /// Cancels the job only if it is this operation's own and no other is known to wait for it.
    /// Otherwise the operation just leaves, and the job is retired once all have.
    async fn cancel_operation(
        &self,
        request: Request<longrunning::CancelOperationRequest>,
    ) -> Reply<headrace_cas::proto::protobuf::Empty> {
        let name = OperationName::parse(&request.get_ref().name)?;
        if !matches!(name.subject, Subject::Action(_)) {
            let job = self.job_of(&name).await?;
            operation::action_of(&name, &job)?;
            let id = &job.spec.id;
            if id == name.own_job()? && group_of(&request).is_some_and(|own| own != job.spec.group)
            {
                return Err(Status::permission_denied("the operation is of another group"));
            }
            if !job.state.is_final() {
                self.waiters.note_cancelled(&name);
            }
            if id == name.own_job()? && !self.waiters.is_shared(id, &name) {
                self.engine.cancel(id).await.map_err(engine_status)?;
            } else if !job.state.is_final() || job.state == State::Cancelled {
                self.waiters.cancel(&name, group_of(&request));
            }
        }
        Ok(Response::new(Default::default()))
    }

    async fn wait_operation(
        &self,
        request: Request<longrunning::WaitOperationRequest>,
    ) -> Reply<Operation> {
        let (requester, request) = (Requester::of(&request), request.into_inner());
        let name = OperationName::parse(&request.name)?;
        if let Subject::Action(_) = name.subject {
            return self.operation(&name).await.map(Response::new);
        }
        let wait = request.timeout.map_or(MAX_WAIT, |timeout| {
            Duration::new(timeout.seconds.max(0) as u64, timeout.nanos.max(0) as u32).min(MAX_WAIT)
        });
        let mut updates =
            Follower::attach(self.clone(), requester, name.clone()).await?.into_stream();
        let mut latest = updates.next().await.ok_or_else(|| name.unknown())??;
        let deadline = tokio::time::Instant::now() + wait;
        while let Ok(Some(update)) = tokio::time::timeout_at(deadline, updates.next()).await {
            latest = update?;
        }
        Ok(Response::new(latest))
    }
}
