//! Servers behind TLS and tokens, with the files that those need.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use rcgen::{BasicConstraints, CertificateParams, DnType, IsCa, Issuer, KeyPair};
use tempfile::TempDir;

use super::{Process, headrace, visible_folder};

/// Holds `ca.pem`, which signs `server.pem` and `client.pem`, their keys, and `headrace.toml`.
pub(crate) struct Secured(TempDir);

impl Secured {
    /// The config has a token for each of `roles`, whose secret is in the file `ROLE.token`.
    pub(crate) fn new(roles: &[&str], tls_keys: &str) -> Self {
        let secured = Self(visible_folder());
        let (mut ca, ca_key) = (CertificateParams::default(), KeyPair::generate().unwrap());
        ca.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        ca.distinguished_name.push(DnType::CommonName, "test authority");
        secured.write("ca.pem", ca.self_signed(&ca_key).unwrap().pem());
        let ca = Issuer::new(ca, ca_key);
        for name in ["server", "client"] {
            let (params, key) =
                (CertificateParams::new(["127.0.0.1".into()]), KeyPair::generate().unwrap());
            secured
                .write(&format!("{name}.pem"), params.unwrap().signed_by(&key, &ca).unwrap().pem());
            secured.write(&format!("{name}.key"), key.serialize_pem());
        }
        let mut config =
            format!("[tls]\ncertificate = 'server.pem'\nkey = 'server.key'\n{tls_keys}\n");
        for role in roles {
            secured.write(&format!("{role}.token"), Self::secret(role));
            config += &format!(
                "[[token]]\nname = '{role}'\nroles = ['{role}']\nsecret_file = '{role}.token'\n"
            );
        }
        secured.write("headrace.toml", config);
        secured
    }

    pub(crate) fn secret(role: &str) -> String {
        format!("the-secret-of-{role}")
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub(crate) fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::write(self.path(name), content).unwrap();
    }

    /// Runs in the folder.
    pub(crate) fn command(&self, line: &str) -> Command {
        let mut command = headrace(shlex::split(line).expect(line));
        command.current_dir(self.0.path());
        command
    }

    /// Starts `up` or `engine`, with all of its logging on.
    pub(crate) fn server(&self, line: &str) -> Process {
        let flags = "--config headrace.toml --listen 127.0.0.1:0 --http 127.0.0.1:0";
        Process::server(self.command(&format!("{line} {flags}")).env("HEADRACE_LOG", "trace"))
    }

    /// A command that reaches the engine of `server` with the token of `role`.
    pub(crate) fn client(&self, server: &Process, role: &str, line: &str) -> Command {
        let mut command = self.command(line);
        command.env("HEADRACE_ENGINE", server.address("engine"));
        command.env("HEADRACE_TLS_CA", "ca.pem").env("HEADRACE_TOKEN", Self::secret(role));
        command
    }
}
