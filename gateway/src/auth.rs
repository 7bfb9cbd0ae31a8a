//! Deciding who may make a call, before any of its body is read.

use std::convert::Infallible;
use std::future::{Ready, ready};
use std::task::{Context, Poll};

use futures_util::future::Either;
use headrace_access::{Access, Denied, Identity, Listener, Permission};
use tonic::body::Body;
use tonic::codegen::{Service, http};
use tonic::service::Routes;
use tonic::{Request, Status};

use crate::memory::MemoryService;

/// Probes have no token, and learn nothing but whether the gateway serves.
const HEALTH: &str = "/grpc.health.v1.Health/";

/// What the call at `path` needs beyond a known token. One that is not listed is for admins.
fn needed_for(path: &str) -> Option<Permission> {
    Some(match path.rsplit('.').next().and_then(|call| call.split_once('/')) {
        Some(("Capabilities" | "ServerReflection", _)) => return None,
        Some(
            ("ActionCache", "GetActionResult")
            | ("ByteStream", "Read")
            | ("ContentAddressableStorage", "FindMissingBlobs" | "BatchReadBlobs" | "GetTree"),
        ) => Permission::ReadCache,
        Some(
            ("ByteStream", "Write" | "QueryWriteStatus")
            | ("ContentAddressableStorage", "BatchUpdateBlobs"),
        ) => Permission::WriteBlobs,
        Some(("ActionCache", "UpdateActionResult")) => Permission::WriteResults,
        Some(("Execution", "Execute") | ("Operations", "CancelOperation")) => Permission::Produce,
        Some(
            ("Execution", "WaitExecution")
            | ("Operations", "GetOperation" | "ListOperations" | "WaitOperation"),
        ) => Permission::Read,
        _ => Permission::Administer,
    })
}

/// Stands before every service, and gives each call that it lets through its [`Identity`].
#[derive(Clone)]
pub(crate) struct AuthService {
    pub(crate) access: Access,
    pub(crate) routes: MemoryService<Routes>,
}

impl AuthService {
    fn admit(&self, call: &mut http::Request<Body>) -> Result<(), Denied> {
        if call.uri().path().starts_with(HEALTH) {
            return Ok(());
        }
        let header = |name| call.headers().get(name)?.to_str().ok();
        let identity = self.access.authenticate_request(Listener::Grpc, header)?;
        needed_for(call.uri().path()).map_or(Ok(()), |needed| identity.require(needed))?;
        call.extensions_mut().insert(identity);
        Ok(())
    }
}

impl Service<http::Request<Body>> for AuthService {
    type Response = http::Response<Body>;
    type Error = Infallible;
    type Future = Either<
        <MemoryService<Routes> as Service<http::Request<Body>>>::Future,
        Ready<Result<Self::Response, Infallible>>,
    >;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Service::<http::Request<Body>>::poll_ready(&mut self.routes, cx)
    }

    fn call(&mut self, mut call: http::Request<Body>) -> Self::Future {
        let status = match self.admit(&mut call) {
            Ok(()) => return Either::Left(self.routes.call(call)),
            Err(denied @ Denied::Forbidden { .. }) => Status::permission_denied(denied.to_string()),
            Err(denied) => Status::unauthenticated(format!(
                "{denied}; Bazel sends one with --remote_header=x-api-key=TOKEN"
            )),
        };
        Either::Right(ready(Ok(status.into_http())))
    }
}

/// Whether the caller has `permission`.
pub(crate) fn allows<T>(request: &Request<T>, permission: Permission) -> bool {
    request.extensions().get::<Identity>().is_some_and(|caller| caller.allows(permission))
}

/// The group that the caller's token is tied to.
pub(crate) fn group_of<T>(request: &Request<T>) -> Option<&str> {
    request.extensions().get::<Identity>()?.group()
}
