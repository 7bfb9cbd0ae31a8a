//! Deciding whether a server's certificate is to be trusted.

use std::path::Path;
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{WebPkiServerVerifier, verify_server_name};
use rustls::crypto::{self, WebPkiSupportedAlgorithms};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};

use crate::{Access, Unusable, pem};

#[derive(Debug)]
pub(crate) struct Verifier {
    trust: Trust,
    algorithms: WebPkiSupportedAlgorithms,
}

#[derive(Debug)]
enum Trust {
    /// Chains that end at a root, and the roots that a user listed.
    Roots(Arc<WebPkiServerVerifier>, Vec<CertificateDer<'static>>),
    /// The certificate that this process serves now.
    Own(Access),
}

impl Verifier {
    pub(crate) fn of_file(path: &Path) -> Result<Self, Unusable> {
        Self::of_roots(pem::roots(path)?, pem::certificates(path)?)
    }

    pub(crate) fn of_system() -> Result<Self, Unusable> {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        Self::of_roots(roots, Vec::new())
    }

    pub(crate) fn pinned_to(access: Access) -> Self {
        Self::new(Trust::Own(access))
    }

    fn of_roots(
        roots: RootCertStore,
        listed: Vec<CertificateDer<'static>>,
    ) -> Result<Self, Unusable> {
        let chains = WebPkiServerVerifier::builder_with_provider(roots.into(), pem::provider());
        let none = |_| Unusable("this system trusts no certificate; name a CA file".into());
        Ok(Self::new(Trust::Roots(chains.build().map_err(none)?, listed)))
    }

    fn new(trust: Trust) -> Self {
        Self { trust, algorithms: pem::provider().signature_verification_algorithms }
    }
}

/// `openssl req -x509` marks a self-signed certificate as a CA, and webpki lets no CA be a server.
/// It says so only after it has checked the dates.
fn is_ca_as_server(error: &Error) -> bool {
    let Error::InvalidCertificate(CertificateError::Other(other)) = error else { return false };
    other.0.downcast_ref() == Some(&webpki::Error::CaUsedAsEndEntity)
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let trusted = match &self.trust {
            Trust::Own(access) => {
                access.rules().tls.as_ref().is_some_and(|tls| tls.certificate == *certificate)
            }
            Trust::Roots(chains, listed) => {
                match chains.verify_server_cert(certificate, chain, name, ocsp, now) {
                    Err(error) if is_ca_as_server(&error) => {}
                    verdict => return verdict,
                }
                verify_server_name(&ParsedCertificate::try_from(certificate)?, name)?;
                listed.contains(certificate)
            }
        };
        trusted.then(ServerCertVerified::assertion).ok_or(CertificateError::UnknownIssuer.into())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        crypto::verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        crypto::verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
