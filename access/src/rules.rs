//! The tokens and certificates that are in force between two reloads.

use std::collections::HashSet;
use std::fs::File;

use subtle::{Choice, ConditionallySelectable, ConstantTimeEq};

use crate::config::TokenConfig;
use crate::identity::{Fingerprint, fingerprint};
use crate::server::ServerTls;
use crate::{AccessConfig, ConfigError, Identity, Role, Scope, Secret};

/// Holds only fingerprints of secrets, but for the one that a node shows to its peers.
#[derive(Default)]
pub(crate) struct Rules {
    tokens: Vec<(Fingerprint, Identity)>,
    /// The names of the tokens whose secrets this server does without.
    pub absent: Vec<String>,
    /// Whoever has a client certificate and no token.
    pub certified: Option<Identity>,
    pub peer_token: Option<Secret>,
    pub tls: Option<ServerTls>,
}

impl Rules {
    pub(crate) fn load(config: &AccessConfig, scope: Scope) -> Result<Self, ConfigError> {
        config.validate()?;
        let (mut rules, mut seen) = (Self::default(), HashSet::new());
        for (index, token) in config.token.0.iter().enumerate() {
            if !scope.needs_secret(&token.roles) && is_absent(token, config) {
                rules.absent.push(token.name.clone());
                continue;
            }
            let (key, secret) = read_secret(token, config);
            let secret = secret.map_err(|cause| ConfigError::token(index, key, cause))?;
            let print = fingerprint(secret.expose());
            if !seen.insert(print) {
                return Err(ConfigError::token(index, key, "an earlier token has this secret"));
            }
            let holder =
                Identity::new(&token.name, &token.roles, token.group.as_deref(), Some(print));
            rules.tokens.push((print, holder));
            if token.roles.contains(&Role::Peer) {
                rules.peer_token.get_or_insert(secret);
            }
        }
        if let Some(tls) = &config.tls {
            rules.tls = Some(ServerTls::load(tls, config, scope)?);
            rules.certified = (scope.serves_grpc() && !tls.client_roles.is_empty())
                .then(|| Identity::new("client certificate", &tls.client_roles, None, None));
        }
        Ok(rules)
    }

    pub(crate) fn has_tokens(&self) -> bool {
        !self.tokens.is_empty() || !self.absent.is_empty()
    }

    pub(crate) fn checks_clients(&self) -> bool {
        self.tls.as_ref().is_some_and(|tls| tls.checks_clients)
    }

    /// Compares with every token in full, so the time says nothing of which is near.
    pub(crate) fn find(&self, wanted: &Fingerprint) -> Option<&Identity> {
        let (mut found, mut found_at) = (Choice::from(0), 0);
        for (at, (print, _)) in (0_u64..).zip(&self.tokens) {
            let equal = print.ct_eq(wanted);
            found_at.conditional_assign(&at, equal);
            found |= equal;
        }
        bool::from(found).then(|| &self.tokens[found_at as usize].1)
    }
}

/// A file that belongs to another server's user is as good as absent.
fn is_absent(token: &TokenConfig, config: &AccessConfig) -> bool {
    token.secret_file.as_ref().is_some_and(|path| File::open(config.resolve(path)).is_err())
        || token.secret_env.as_ref().is_some_and(|name| std::env::var_os(name).is_none())
}

/// The key that gives the secret, and the secret.
fn read_secret(
    token: &TokenConfig,
    config: &AccessConfig,
) -> (&'static str, Result<Secret, String>) {
    let (key, secret) = match (&token.secret, &token.secret_file) {
        (Some(secret), _) => ("secret", Ok(secret.clone())),
        (_, Some(path)) => ("secret_file", Secret::from_file(&config.resolve(path))),
        _ => match token.secret_env.as_ref().and_then(std::env::var_os) {
            Some(text) => ("secret_env", Secret::new(&text.to_string_lossy())),
            // The name is left out, in case someone gave the secret in its place.
            None => return ("secret_env", Err("that environment variable is not set".into())),
        },
    };
    (key, secret.map_err(|cause| cause.to_string()))
}
