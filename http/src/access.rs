//! The one place that decides who may make a request.

use std::sync::{Mutex, PoisonError};

use axum::http::{HeaderMap, header};
use headrace_access::{Access, Identity, Permission};
use headrace_client::{Client, Error, Options, Refusal};
use serde_json::json;

use crate::browser;
use crate::call::Call;
use crate::error::Reply;

/// What a route asks of its caller.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Need {
    /// The route reveals nothing of the farm.
    Nothing,
    /// Any known token.
    Token,
    Read,
    Produce,
    Work,
    Admin,
}

impl Need {
    /// The least role that meets it.
    pub(crate) fn as_str(self) -> &'static str {
        match self {
            Self::Nothing => "none",
            Self::Token => "any",
            Self::Read => "read-only",
            Self::Produce => "producer",
            Self::Work => "worker",
            Self::Admin => "admin",
        }
    }

    fn permission(self) -> Option<Permission> {
        match self {
            Self::Nothing | Self::Token => None,
            Self::Read => Some(Permission::Read),
            Self::Produce => Some(Permission::Produce),
            Self::Work => Some(Permission::Work),
            Self::Admin => Some(Permission::Administer),
        }
    }
}

pub(crate) struct Caller {
    /// `None` on a server without tokens, and on a route that needs nothing.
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

    fn meets(&self, need: Need) -> Result<(), Refusal> {
        match (&self.identity, need.permission()) {
            (Some(identity), Some(permission)) => Ok(identity.require(permission)?),
            _ => Ok(()),
        }
    }
}

pub(crate) struct Gate {
    access: Access,
    host_names: Vec<String>,
    connection: Options,
    /// The server's own connection, for probes and for callers without a token.
    pub(crate) engine: Client,
    /// One for each token in use, so the engine applies its own rules to that token, and the
    /// server's rights are lent to nobody.
    clients: Mutex<Vec<(Identity, Client)>>,
}

impl Gate {
    pub(crate) fn new(
        access: Access,
        mut host_names: Vec<String>,
        connection: Options,
    ) -> Result<Self, Error> {
        host_names.push("localhost".into());
        let engine = connection.clone().connect_lazy()?;
        Ok(Self { access, host_names, connection, engine, clients: Mutex::default() })
    }

    pub(crate) fn admit(&self, headers: &HeaderMap, need: Need) -> Reply<Caller> {
        let anonymous = || Caller { identity: None, engine: self.engine.clone() };
        if need == Need::Nothing {
            return Ok(anonymous());
        }
        browser::check_origin(headers)?;
        // A rebound page has no token, so only a server without tokens must know its names.
        if !self.access.has_tokens() {
            return browser::check_host(headers, &self.host_names).map(|()| anonymous());
        }
        let token = bearer_token(headers).unwrap_or_default();
        let identity = self.access.authenticate(token).map_err(Refusal::from)?;
        let caller = Caller { engine: self.client(&identity, token)?, identity: Some(identity) };
        caller.meets(need)?;
        Ok(caller)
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

pub(crate) async fn whoami(call: Call) -> Reply {
    let needs = [Need::Read, Need::Produce, Need::Work, Need::Admin].into_iter();
    let met = needs.filter(|&need| call.caller.meets(need).is_ok());
    Ok(json!({
        "name": call.caller.name(),
        "group": call.caller.group(),
        "roles": met.map(Need::as_str).collect::<Vec<_>>(),
        "version": env!("CARGO_PKG_VERSION"),
        "gateway": call.app.parts.gateway.is_some(),
    }))
}
