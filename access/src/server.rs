//! The TLS settings of a server's listeners.

use std::sync::Arc;

use rustls::ServerConfig;
use rustls::pki_types::CertificateDer;
use rustls::server::WebPkiClientVerifier;
use rustls::sign::SingleCertAndKey;

use crate::{AccessConfig, ClientTls, ConfigError, Listener, Scope, TlsConfig, pem};

pub(crate) struct ServerTls {
    pub certificate: CertificateDer<'static>,
    pub checks_clients: bool,
    /// Trusts the `peer_ca`.
    pub peers: Option<ClientTls>,
    engine: Arc<ServerConfig>,
    grpc: Arc<ServerConfig>,
    http: Arc<ServerConfig>,
}

impl ServerTls {
    pub(crate) fn load(
        tls: &TlsConfig,
        config: &AccessConfig,
        scope: Scope,
    ) -> Result<Self, ConfigError> {
        let chain = pem::certificates(&config.resolve(&tls.certificate))
            .map_err(|cause| ConfigError::tls("certificate", cause))?;
        let certificate = chain[0].clone();
        let key = pem::key_of(chain, &config.resolve(&tls.key))
            .map_err(|cause| ConfigError::tls("key", cause))?;
        let anyone = WebPkiClientVerifier::no_client_auth();
        let client_ca = tls.client_ca.as_ref().filter(|_| scope.serves_grpc());
        let grpc_clients = match client_ca {
            None => anyone.clone(),
            Some(path) => {
                let roots = pem::roots(&config.resolve(path))
                    .map_err(|cause| ConfigError::tls("client_ca", cause))?;
                WebPkiClientVerifier::builder_with_provider(roots.into(), pem::provider())
                    .build()
                    .map_err(|cause| ConfigError::tls("client_ca", cause))?
            }
        };
        let for_listener = |clients, protocol: Option<&str>| {
            let mut config = ServerConfig::builder_with_provider(pem::provider())
                .with_safe_default_protocol_versions()
                .expect("ring supports the default versions")
                .with_client_cert_verifier(clients)
                .with_cert_resolver(Arc::new(SingleCertAndKey::from(key.clone())));
            config.alpn_protocols.extend(protocol.map(Vec::from));
            Arc::new(config)
        };
        let peer_ca = tls.peer_ca.as_ref().filter(|_| scope.has_peers());
        let peers = peer_ca.map(|path| ClientTls::new(Some(&config.resolve(path))));
        Ok(Self {
            peers: peers.transpose().map_err(|cause| ConfigError::tls("peer_ca", cause))?,
            certificate,
            checks_clients: client_ca.is_some(),
            engine: for_listener(anyone.clone(), None),
            grpc: for_listener(grpc_clients, Some("h2")),
            http: for_listener(anyone, Some("http/1.1")),
        })
    }

    pub(crate) fn config(&self, listener: Listener) -> &Arc<ServerConfig> {
        match listener {
            Listener::Engine => &self.engine,
            Listener::Grpc => &self.grpc,
            Listener::Http => &self.http,
        }
    }
}
