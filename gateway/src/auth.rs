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

use crate::instance::quoted;
use crate::memory::MemoryService;

const REAPI: &str = "build.bazel.remote.execution.v2";
const ASSET: &str = "build.bazel.remote.asset.v1";
const BYTESTREAM: &str = "google.bytestream";
const LONGRUNNING: &str = "google.longrunning";
const STORAGE: &str = "ContentAddressableStorage";

/// What a call needs of its caller.
enum Needs {
    Nothing,
    AnyToken,
    Permission(Permission),
}

/// `None` for a call that the gateway does not offer. Such a call reaches no service.
fn needed_for(path: &str) -> Option<Needs> {
    let (service, method) = path.strip_prefix('/')?.split_once('/')?;
    let (package, service) = service.rsplit_once('.')?;
    let permission = match (package, service, method) {
        // Probes have no token, and learn nothing but whether the gateway serves.
        ("grpc.health.v1", "Health", _) => return Some(Needs::Nothing),
        (REAPI, "Capabilities", "GetCapabilities")
        | (
            "grpc.reflection.v1" | "grpc.reflection.v1alpha",
            "ServerReflection",
            "ServerReflectionInfo",
        ) => return Some(Needs::AnyToken),
        (REAPI, "ActionCache", "GetActionResult")
        | (REAPI, STORAGE, "FindMissingBlobs" | "BatchReadBlobs" | "GetTree")
        | (BYTESTREAM, "ByteStream", "Read")
        | (ASSET, "Fetch", "FetchBlob" | "FetchDirectory") => Permission::ReadCache,
        (REAPI, STORAGE, "BatchUpdateBlobs")
        | (BYTESTREAM, "ByteStream", "Write" | "QueryWriteStatus") => Permission::WriteBlobs,
        (REAPI, "ActionCache", "UpdateActionResult")
        | (ASSET, "Push", "PushBlob" | "PushDirectory") => Permission::WriteResults,
        (REAPI, "Execution", "Execute") | (LONGRUNNING, "Operations", "CancelOperation") => {
            Permission::Produce
        }
        (REAPI, "Execution", "WaitExecution")
        | (LONGRUNNING, "Operations", "GetOperation" | "ListOperations" | "WaitOperation") => {
            Permission::Read
        }
        (LONGRUNNING, "Operations", "DeleteOperation") => Permission::Administer,
        _ => return None,
    };
    Some(Needs::Permission(permission))
}

/// Stands before every service, and gives each call that it lets through its [`Identity`].
#[derive(Clone)]
pub(crate) struct AuthService {
    pub(crate) access: Access,
    pub(crate) routes: MemoryService<Routes>,
}

impl AuthService {
    fn admit(&self, call: &mut http::Request<Body>, needs: Needs) -> Result<(), Denied> {
        if let Needs::Nothing = needs {
            return Ok(());
        }
        let header = |name| call.headers().get(name)?.to_str().ok();
        let identity = self.access.authenticate_request(Listener::Grpc, header)?;
        if let Needs::Permission(permission) = needs {
            identity.require(permission)?;
        }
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
        let Some(needs) = needed_for(call.uri().path()) else {
            let fault = format!("this gateway does not offer {}", quoted(call.uri().path()));
            return Either::Right(ready(Ok(Status::unimplemented(fault).into_http())));
        };
        let status = match self.admit(&mut call, needs) {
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
