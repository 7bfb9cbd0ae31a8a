//! What a server asks about its callers.

use std::fmt;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock, PoisonError, RwLock, RwLockReadGuard};

use rustls::ServerConfig;
use subtle::ConstantTimeEq;

use crate::identity::{Fingerprint, fingerprint};
use crate::rules::Rules;
use crate::{
    AccessConfig, ClientTls, ConfigError, Credentials, Denied, Identity, Role, Scope, Secret,
    Unusable,
};

/// Headers that hold a bare token. Build tools are often set up with the second one already.
const KEY_HEADERS: [&str; 2] = ["x-api-key", "x-buildbuddy-api-key"];

/// One of a server's listeners.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Listener {
    /// The engine's own protocol.
    Engine,
    /// The gateway. Only this one asks for client certificates.
    Grpc,
    /// The HTTP API, the dashboard and the metrics.
    Http,
}

/// An address that other machines could reach, with nothing to keep them out.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0} is not loopback, and there is no authentication")]
pub struct Unprotected(SocketAddr);

/// A server's tokens and certificates. Clones share them, and all follow a reload.
///
/// The default has neither: every caller is an anonymous admin.
#[derive(Clone, Default)]
pub struct Access(Arc<Shared>);

#[derive(Default)]
struct Shared {
    rules: RwLock<Rules>,
    scope: Scope,
    reloads: AtomicU64,
    is_member: AtomicBool,
    own: OnceLock<(Secret, Identity)>,
}

fn anonymous() -> Identity {
    static ANONYMOUS: OnceLock<Identity> = OnceLock::new();
    ANONYMOUS.get_or_init(|| Identity::new("anonymous", &[Role::Peer], None, None)).clone()
}

impl Access {
    /// Checks `config`, and reads the files and variables that it names.
    pub fn load(config: &AccessConfig) -> Result<Self, ConfigError> {
        Self::load_for(config, Scope::All)
    }

    /// Like [`load`](Self::load), but a secret that `scope` does not need may be absent, now and at
    /// each reload. Nobody is then let in as that token, and callers still need a token.
    pub fn load_for(config: &AccessConfig, scope: Scope) -> Result<Self, ConfigError> {
        let rules = Rules::load(config, scope)?.into();
        Ok(Self(Arc::new(Shared { rules, scope, ..Shared::default() })))
    }

    /// The names of the tokens whose secrets are absent.
    pub fn absent_secrets(&self) -> Vec<String> {
        self.rules().absent.clone()
    }

    /// Puts `config` in force. On an error nothing changes.
    ///
    /// A listener's address was allowed for the protection that it had, so a reload cannot drop
    /// the last token, nor turn TLS or client certificates on or off.
    pub fn reload(&self, config: &AccessConfig) -> Result<(), ConfigError> {
        let new = Rules::load(config, self.0.scope)?;
        let mut old = self.0.rules.write().unwrap_or_else(PoisonError::into_inner);
        if old.has_tokens() && !new.has_tokens() {
            return Err(ConfigError::token(0, "name", "removing the last token takes a restart"));
        }
        if self.0.is_member.load(Ordering::Relaxed) && new.has_tokens() && new.peer_token.is_none()
        {
            return Err(ConfigError::token(
                0,
                "roles",
                "a cluster needs a token with the role \"peer\"",
            ));
        }
        let switched = |key| Err(ConfigError::tls(key, "adding or removing it takes a restart"));
        if old.tls.is_some() != new.tls.is_some() {
            return switched("certificate");
        }
        if old.checks_clients() != new.checks_clients() {
            return switched("client_ca");
        }
        *old = new;
        self.0.reloads.fetch_add(1, Ordering::Release);
        Ok(())
    }

    /// Counts the reloads. When it changes, ask again whether each caller
    /// [is current](Self::is_current).
    pub fn reloads(&self) -> u64 {
        self.0.reloads.load(Ordering::Acquire)
    }

    /// Whether callers need a token.
    pub fn has_tokens(&self) -> bool {
        self.rules().has_tokens()
    }

    /// Whether callers of the gRPC listener need a client certificate.
    pub fn checks_client_certificates(&self) -> bool {
        self.rules().checks_clients()
    }

    /// Refuses an address beyond loopback unless callers must say who they are. Skip it only when
    /// the operator has said `--insecure`.
    pub fn check_address(
        &self,
        listener: Listener,
        address: SocketAddr,
    ) -> Result<(), Unprotected> {
        let rules = self.rules();
        let guarded = rules.has_tokens() || (listener == Listener::Grpc && rules.checks_clients());
        match guarded || address.ip().to_canonical().is_loopback() {
            true => Ok(()),
            false => Err(Unprotected(address)),
        }
    }

    /// Finds the holder of `token`, which is empty if the caller gave none. The time taken says
    /// nothing of any secret.
    pub fn authenticate(&self, token: &str) -> Result<Identity, Denied> {
        let rules = self.rules();
        match (rules.has_tokens(), token) {
            (false, _) => Ok(anonymous()),
            (true, "") => Err(Denied::NoToken),
            (true, _) => self.find(&rules, &fingerprint(token)).ok_or(Denied::UnknownToken),
        }
    }

    /// Finds the caller of an HTTP or gRPC request, by `authorization: Bearer TOKEN` or
    /// `x-api-key: TOKEN`. `header` gives the value for a lower-case name.
    ///
    /// With client certificates, the handshake has checked every gRPC caller already. One without
    /// a token then has the `client_roles`.
    pub fn authenticate_request<'a>(
        &self,
        listener: Listener,
        header: impl Fn(&'static str) -> Option<&'a str>,
    ) -> Result<Identity, Denied> {
        let bearer = header("authorization")
            .and_then(|value| value.trim().split_once(' '))
            .and_then(|(scheme, token)| scheme.eq_ignore_ascii_case("bearer").then_some(token));
        let token = bearer.or_else(|| KEY_HEADERS.into_iter().find_map(header));
        let token = token.unwrap_or_default().trim();
        if listener == Listener::Grpc {
            let rules = self.rules();
            if let Some(certified) = &rules.certified
                && (token.is_empty() || !rules.has_tokens())
            {
                return Ok(certified.clone());
            }
        }
        self.authenticate(token)
    }

    /// Whether the token that gave `identity` would give the same now.
    pub fn is_current(&self, identity: &Identity) -> bool {
        let rules = self.rules();
        match identity.token() {
            Some(print) => self.find(&rules, print).as_ref() == Some(identity),
            None => rules.certified.as_ref() == Some(identity) || !rules.has_tokens(),
        }
    }

    /// The TLS settings for a connection that arrives now, if the server speaks TLS.
    pub fn server_tls(&self, listener: Listener) -> Option<Arc<ServerConfig>> {
        self.rules().tls.as_ref().map(|tls| tls.config(listener).clone())
    }

    /// What a part of this process needs to reach another as an admin: a random token that is in
    /// no file, and trust in the process's own certificate, whatever names that has.
    pub fn own_credentials(&self) -> Credentials {
        let (secret, _) = self.0.own.get_or_init(|| {
            let secret = Secret::random();
            let print = fingerprint(secret.expose());
            (secret, Identity::new("this server", &[Role::Admin], None, Some(print)))
        });
        let tls = self.rules().tls.is_some().then(|| ClientTls::pinned_to(self.clone()));
        Credentials { token: Some(secret.clone()), tls }
    }

    /// Checks that there are [credentials for peers](Self::peer_credentials), and from now on refuses
    /// a reload that would leave none.
    pub fn become_member(&self) -> Result<(), Unusable> {
        self.0.is_member.store(true, Ordering::Relaxed);
        self.peer_credentials().map(drop)
    }

    /// What a node of a cluster needs to reach the others: the first token with the role `peer`,
    /// and trust in the `peer_ca` or, without one, in the node's own certificate.
    pub fn peer_credentials(&self) -> Result<Credentials, Unusable> {
        let rules = self.rules();
        if rules.has_tokens() && rules.peer_token.is_none() {
            return Err(Unusable("its nodes need a [[token]] with the role \"peer\"".into()));
        }
        let pinned = || ClientTls::pinned_to(self.clone());
        let tls = rules.tls.as_ref().map(|tls| tls.peers.clone().unwrap_or_else(pinned));
        Ok(Credentials { token: rules.peer_token.clone(), tls })
    }

    pub(crate) fn rules(&self) -> RwLockReadGuard<'_, Rules> {
        self.0.rules.read().unwrap_or_else(PoisonError::into_inner)
    }

    fn find(&self, rules: &Rules, print: &Fingerprint) -> Option<Identity> {
        let own = self.0.own.get().map(|(_, identity)| identity);
        let own = own.filter(|own| own.token().is_some_and(|its| its.ct_eq(print).into()));
        rules.find(print).or(own).cloned()
    }
}

impl fmt::Debug for Access {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let rules = self.rules();
        f.debug_struct("Access")
            .field("tokens", &rules.has_tokens())
            .field("tls", &rules.tls.is_some())
            .finish()
    }
}
