//! Tokens, roles and TLS for the Headrace servers and their clients.
//!
//! A server loads an [`Access`] from the `[[token]]` and `[tls]` tables of its config file. That
//! turns a caller's token into an [`Identity`], which has each [`Permission`] or not. A client
//! holds [`Credentials`].
//!
//! ```
//! use headrace_access::{Access, AccessConfig, Permission};
//!
//! # fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let config: AccessConfig = toml::from_str(
//!     r#"token = [{ name = "ci", secret = "0123456789abcdef", roles = ["producer"] }]"#,
//! )?;
//! let caller = Access::load(&config)?.authenticate("0123456789abcdef")?;
//! assert!(caller.allows(Permission::Produce) && !caller.allows(Permission::Administer));
//! # Ok(())
//! # }
//! ```

mod access;
mod client;
mod config;
#[cfg(feature = "https")]
#[doc(hidden)]
pub mod https;
mod identity;
#[cfg(feature = "tokio")]
mod net;
mod pem;
mod role;
mod rules;
mod scope;
mod secret;
mod server;
mod verifier;

pub use access::{Access, Listener, Unprotected};
pub use client::{ClientTls, Credentials};
pub use config::{AccessConfig, ConfigError, TlsConfig, Tokens};
pub use identity::{Denied, Identity};
#[cfg(feature = "tokio")]
pub use net::{Acceptor, HandshakeError, Stream};
pub use role::{Permission, Role};
pub use rustls;
pub use scope::Scope;
pub use secret::Secret;

/// A secret, certificate or key that cannot be used. The text never holds a secret.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Unusable(String);
