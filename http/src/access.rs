//! The one place that decides who may make a request.

use std::sync::{Mutex, PoisonError};

use axum::http::{HeaderMap, header};
use headrace_access::{Access, Denied, Identity, Listener, Permission};
use headrace_client::{Client, Error, Options, Refusal};
use serde_json::json;

use crate::browser;
use crate::error::{ApiError, ApiResult};
use crate::request::ApiRequest;
use crate::unknown_tokens::UnknownTokens;

/// What a route asks of its caller.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RequiredRole {
    /// The route reveals nothing of the farm.
    Public,
    /// Any known token.
    AnyToken,
    ReadOnly,
    Producer,
    Worker,
    Admin,
}

impl RequiredRole {
    /// Its name in the API and its description.
    pub(crate) fn as_str(self) -> &'static str {
        match self {
            Self::Public => "none",
            Self::AnyToken => "any",
            Self::ReadOnly => "read-only",
            Self::Producer => "producer",
            Self::Worker => "worker",
            Self::Admin => "admin",
        }
    }

    fn permission(self) -> Option<Permission> {
        match self {
            Self::Public | Self::AnyToken => None,
            Self::ReadOnly => Some(Permission::Read),
            Self::Producer => Some(Permission::Produce),
            Self::Worker => Some(Permission::Work),
            Self::Admin => Some(Permission::Administer),
        }
    }
}

pub(crate) struct Caller {
    /// `None` on a server without tokens, on a route that needs nothing, and for a reader whom only
    /// the engine knows.
    identity: Option<Identity>,
    pub(crate) engine: Client,
}

impl Caller {
    pub(crate) fn name(&self) -> Option<&str> {
        self.identity.as_ref().map(Identity::name)
    }

    /// The group that its jobs must join.
    pub(crate) fn group(&self) -> Option<&str> {
        self.identity.as_ref()?.group()
    }

    fn require_role(&self, role: RequiredRole) -> Result<(), Refusal> {
        match (&self.identity, role.permission()) {
            (Some(identity), Some(permission)) => Ok(identity.require(permission)?),
            _ => Ok(()),
        }
    }
}

pub(crate) struct Authorizer {
    access: Access,
    host_names: Vec<String>,
    connection: Options,
    /// The server's own connection, for probes and for callers without a token.
    pub(crate) engine: Client,
    /// One for each token in use, so the engine applies its own rules to that token, and no
    /// caller acts with the server's own rights.
    clients: Mutex<Vec<(Identity, Client)>>,
    /// Only for a server without the API, whose handlers never act for the caller.
    unknown_tokens: Option<UnknownTokens>,
}

impl Authorizer {
    pub(crate) fn new(
        access: Access,
        mut host_names: Vec<String>,
        connection: Options,
        has_api: bool,
    ) -> Result<Self, Error> {
        host_names.push("localhost".into());
        let engine = connection.clone().connect_lazy()?;
        let unknown_tokens = (!has_api).then(|| UnknownTokens::new(connection.clone()));
        Ok(Self {
            access,
            host_names,
            connection,
            engine,
            clients: Mutex::default(),
            unknown_tokens,
        })
    }

    pub(crate) async fn authorize(
        &self,
        headers: &HeaderMap,
        role: RequiredRole,
    ) -> ApiResult<Caller> {
        let anonymous = || Caller { identity: None, engine: self.engine.clone() };
        if role == RequiredRole::Public {
            return Ok(anonymous());
        }
        browser::check_origin(headers)?;
        // A rebound page has no token, so only a server without tokens must know its names.
        if !self.access.has_tokens() {
            return browser::check_host(headers, &self.host_names).map(|()| anonymous());
        }
        let token = bearer_token(headers).unwrap_or_default();
        let identity = match (self.access.authenticate(token), &self.unknown_tokens) {
            (Err(Denied::UnknownToken), Some(unknown))
                if role == RequiredRole::ReadOnly && !self.access.absent_secrets().is_empty() =>
            {
                return unknown.require_reader(token).await.map(|()| anonymous());
            }
            (known, _) => known.map_err(Refusal::from)?,
        };
        let caller = Caller { engine: self.client(&identity, token)?, identity: Some(identity) };
        caller.require_role(role)?;
        Ok(caller)
    }

    /// Finds the caller of the HTTP cache. Only there is a token taken as the password of basic
    /// authentication, which a browser remembers and then sends by itself.
    pub(crate) fn cache_caller(
        &self,
        headers: &HeaderMap,
        password: Option<&str>,
    ) -> ApiResult<Identity> {
        browser::check_origin(headers)?;
        if !self.access.has_tokens() {
            // Or anyone could get around the certificates that guard the same store over gRPC.
            if self.access.checks_client_certificates() {
                return Err(ApiError::forbidden(
                    "this server guards its cache with client certificates, which HTTP does not \
                     check; use gRPC, or add a [[token]] to the server's config",
                ));
            }
            browser::check_host(headers, &self.host_names)?;
        }
        let header = |name| headers.get(name)?.to_str().ok();
        let identity = match password {
            Some(token) => self.access.authenticate(token),
            None => self.access.authenticate_request(Listener::Http, header),
        };
        Ok(identity.map_err(Refusal::from)?)
    }

    fn client(&self, identity: &Identity, token: &str) -> Result<Client, Error> {
        let mut clients = self.clients.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some((_, client)) = clients.iter().find(|(known, _)| known == identity) {
            return Ok(client.clone());
        }
        clients.retain(|(known, _)| self.access.is_current(known));
        let client = self.connection.clone().token(token).connect_lazy()?;
        clients.push((identity.clone(), client.clone()));
        Ok(client)
    }
}

fn bearer_token(headers: &HeaderMap) -> Option<&str> {
    let (scheme, token) = headers.get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then_some(token.trim())
}

pub(crate) async fn whoami(request: ApiRequest) -> ApiResult {
    let roles =
        [RequiredRole::ReadOnly, RequiredRole::Producer, RequiredRole::Worker, RequiredRole::Admin]
            .into_iter();
    let met = roles.filter(|&role| request.caller.require_role(role).is_ok());
    Ok(json!({
        "name": request.caller.name(),
        "group": request.caller.group(),
        "roles": met.map(RequiredRole::as_str).collect::<Vec<_>>(),
        "version": env!("CARGO_PKG_VERSION"),
        "gateway": request.app.components.gateway.is_some(),
    }))
}
