//! What a client shows to a server, and whom it trusts.

use std::fmt;
use std::io;
use std::path::Path;
use std::sync::Arc;

use rustls::pki_types::ServerName;
use rustls::sign::SingleCertAndKey;
use rustls::{ClientConfig, ClientConnection};

use crate::verifier::Verifier;
use crate::{Access, Secret, Unusable, pem};

/// How a client reaches a server. The default has no token and no TLS.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Credentials {
    /// The access token.
    pub token: Option<Secret>,
    /// With this, the client speaks only TLS.
    pub tls: Option<ClientTls>,
}

/// A client's TLS settings. Cheap to clone.
#[derive(Clone)]
pub struct ClientTls(pub(crate) Arc<ClientConfig>);

impl ClientTls {
    /// Trusts the certificates in the PEM file `ca`, or without one, those that the system trusts.
    /// The file may hold a server's own self-signed certificate.
    pub fn new(ca: Option<&Path>) -> Result<Self, Unusable> {
        ca.map_or_else(Verifier::of_system, Verifier::of_file).map(Self::with_verifier)
    }

    /// Shows a client certificate to a server that asks for one. Both files are PEM.
    pub fn with_certificate(mut self, certificate: &Path, key: &Path) -> Result<Self, Unusable> {
        let key = pem::key_of(pem::certificates(certificate)?, key)?;
        Arc::make_mut(&mut self.0).client_auth_cert_resolver =
            Arc::new(SingleCertAndKey::from(key));
        Ok(self)
    }

    /// The same settings for gRPC, which asks for HTTP/2 in the handshake.
    #[must_use]
    pub fn for_grpc(mut self) -> Self {
        Arc::make_mut(&mut self.0).alpn_protocols = vec!["h2".into()];
        self
    }

    /// The client's side of a connection to `HOST:PORT`, for a caller that moves the bytes itself.
    pub fn begin(&self, address: &str) -> io::Result<ClientConnection> {
        ClientConnection::new(self.0.clone(), server_name(address)?).map_err(io::Error::other)
    }

    pub(crate) fn pinned_to(access: Access) -> Self {
        Self::with_verifier(Verifier::pinned_to(access))
    }

    fn with_verifier(verifier: Verifier) -> Self {
        let config = ClientConfig::builder_with_provider(pem::provider())
            .with_safe_default_protocol_versions()
            .expect("ring supports the default versions")
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier))
            .with_no_client_auth();
        Self(Arc::new(config))
    }
}

impl fmt::Debug for ClientTls {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ClientTls").finish_non_exhaustive()
    }
}

/// The name that the certificate at `HOST:PORT` must have.
pub(crate) fn server_name(address: &str) -> io::Result<ServerName<'static>> {
    let host = address.rsplit_once(':').map_or(address, |(host, _)| host);
    ServerName::try_from(host.trim_matches(['[', ']']).to_owned())
        .map_err(|_| io::Error::other(format!("{host:?} is neither a DNS name nor an IP address")))
}
