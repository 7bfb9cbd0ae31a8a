//! The flags with which a client says who it is, and whom it trusts.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::Args;
use headrace_access::{ClientTls, Credentials, Secret};

use crate::error::{CliError, CliResult};

const ACCESS: &str = "Access";
const FILE_VARIABLE: &str = "HEADRACE_TOKEN_FILE";
/// Variables whose names start with this hold or name secrets.
const PRIVATE_PREFIX: &str = "HEADRACE_TOKEN";

#[derive(Args)]
pub(crate) struct CredentialFlags {
    /// The access token; other users can see a flag, so prefer the variable or a file
    // Not parsed by clap, whose errors quote the value.
    #[arg(long, env = "HEADRACE_TOKEN", hide_env_values = true, value_name = "SECRET")]
    #[arg(global = true, allow_hyphen_values = true, help_heading = ACCESS)]
    token: Option<String>,
    /// A file that holds the access token
    #[arg(long, env = FILE_VARIABLE, value_name = "FILE")]
    #[arg(global = true, help_heading = ACCESS)]
    pub(crate) token_file: Option<PathBuf>,
    /// Speak TLS, and trust what the system trusts
    #[arg(long, env = "HEADRACE_TLS", value_parser = clap::builder::FalseyValueParser::new())]
    #[arg(global = true, help_heading = ACCESS)]
    tls: bool,
    /// Speak TLS, and trust the certificates in this PEM file
    #[arg(long, env = "HEADRACE_TLS_CA", value_name = "FILE", global = true, help_heading = ACCESS)]
    tls_ca: Option<PathBuf>,
}

impl CredentialFlags {
    pub(crate) fn load(&self) -> CliResult<Credentials> {
        let mut credentials = Credentials::default();
        credentials.token = self.secret()?;
        if self.tls || self.tls_ca.is_some() {
            credentials.tls = Some(ClientTls::new(self.tls_ca.as_deref())?);
        }
        Ok(credentials)
    }

    fn secret(&self) -> CliResult<Option<Secret>> {
        // A flag overrides either variable.
        let file_is_flag = self.token_file != std::env::var_os(FILE_VARIABLE).map(PathBuf::from);
        let token = self.token.as_deref().filter(|token| !token.is_empty() && !file_is_flag);
        let (flag, secret) = match (token, &self.token_file) {
            (Some(text), _) => ("--token or HEADRACE_TOKEN", Secret::new(text)),
            (None, Some(path)) => ("--token-file", Secret::from_file(path)),
            (None, None) => return Ok(None),
        };
        secret.map(Some).map_err(|cause| CliError::new(format!("{flag}: {cause}")))
    }

    /// The variables that no program of a job may inherit, such as the one that `--token` was
    /// filled from.
    pub(crate) fn private_variables(&self) -> CliResult<Vec<OsString>> {
        let secret = self.secret()?;
        let private = std::env::vars_os().filter(|(name, value)| {
            name.as_encoded_bytes().starts_with(PRIVATE_PREFIX.as_bytes())
                || secret.as_ref().is_some_and(|it| value.to_string_lossy().contains(it.expose()))
        });
        Ok(private.map(|(name, _)| name).collect())
    }
}

// What a client shows to a gateway that asks for client certificates.
#[derive(Args)]
pub(crate) struct CertificateFlags {
    /// A client certificate for the gateway (PEM)
    #[arg(long, env = "HEADRACE_TLS_CERTIFICATE", value_name = "FILE")]
    #[arg(requires = "tls_key", help_heading = ACCESS)]
    tls_certificate: Option<PathBuf>,
    /// That certificate's key (PEM)
    #[arg(long, env = "HEADRACE_TLS_KEY", value_name = "FILE")]
    #[arg(requires = "tls_certificate", help_heading = ACCESS)]
    pub(crate) tls_key: Option<PathBuf>,
}

impl CertificateFlags {
    pub(crate) fn add_to(&self, mut credentials: Credentials) -> CliResult<Credentials> {
        if let (Some(certificate), Some(key)) = (&self.tls_certificate, &self.tls_key) {
            let tls = credentials.tls.map_or_else(|| ClientTls::new(None), Ok)?;
            credentials.tls = Some(tls.with_certificate(certificate, key)?);
        }
        Ok(credentials)
    }
}
