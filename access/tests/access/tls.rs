use std::path::PathBuf;

use headrace_access::{Acceptor, Access, ClientTls, Listener, Permission, Stream};
use rcgen::{BasicConstraints, CertificateParams, IsCa, Issuer, KeyPair};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use crate::config;

/// `ca` signs `server` and `client`. The others sign themselves, and call themselves CAs.
struct Files(tempfile::TempDir);

impl Files {
    fn new() -> Self {
        let files = Self(tempfile::tempdir().unwrap());
        let ca = files.make("ca", "127.0.0.1", 2999, None);
        files.make("server", "127.0.0.1", 2999, Some(&ca));
        files.make("client", "client.test", 2999, Some(&ca));
        files.make("lone", "127.0.0.1", 2999, None);
        files.make("expired", "127.0.0.1", 2001, None);
        files.make("misnamed", "other.test", 2999, None);
        files
    }

    fn make(
        &self,
        name: &str,
        host: &str,
        until: i32,
        by: Option<&Issuer<KeyPair>>,
    ) -> Issuer<'static, KeyPair> {
        let (mut params, key) =
            (CertificateParams::new([host.into()]).unwrap(), KeyPair::generate().unwrap());
        params.distinguished_name.push(rcgen::DnType::CommonName, name);
        params.not_after = rcgen::date_time_ymd(until, 1, 1);
        if by.is_none() {
            params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        }
        let signed = by.map_or_else(|| params.self_signed(&key), |by| params.signed_by(&key, by));
        std::fs::write(self.path(name, "pem"), signed.unwrap().pem()).unwrap();
        std::fs::write(self.path(name, "key"), key.serialize_pem()).unwrap();
        Issuer::new(params, key)
    }

    fn path(&self, name: &str, ending: &str) -> PathBuf {
        self.0.path().join(name).with_extension(ending)
    }

    fn config(&self, name: &str, more: &str) -> headrace_access::AccessConfig {
        config(
            &format!("[tls]\ncertificate = '{name}.pem'\nkey = '{name}.key'\n{more}"),
            self.0.path(),
        )
    }

    fn trusting(&self, name: &str) -> ClientTls {
        ClientTls::new(Some(&self.path(name, "pem"))).unwrap()
    }
}

/// Whether a byte from the server arrives, though an earlier client never begins its handshake.
async fn greeted(access: &Access, listener: Listener, tls: &ClientTls) -> Result<u8, String> {
    let socket = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let mut acceptor = Acceptor::new(socket, access.clone(), listener);
    let address = acceptor.local_addr().unwrap().to_string();
    let _silent = TcpStream::connect(&address).await.unwrap();
    tokio::spawn(async move {
        let (mut stream, _) = acceptor.accept().await;
        stream.write_u8(7).await.unwrap();
        stream.shutdown().await.unwrap();
    });
    let read = async { Stream::connect(&address, Some(tls)).await?.read_u8().await };
    read.await.map_err(|error| error.to_string())
}

#[tokio::test]
async fn a_client_checks_the_issuer_the_name_and_the_dates() {
    let files = Files::new();
    for (served, trusted, fault) in [
        ("server", "ca", None),
        ("lone", "lone", None),
        ("server", "lone", Some("UnknownIssuer")),
        ("lone", "ca", Some("UnknownIssuer")),
        ("client", "ca", Some("not valid for name")),
        ("misnamed", "misnamed", Some("not valid for name")),
        ("expired", "expired", Some("expired")),
    ] {
        let access = Access::load(&files.config(served, "")).unwrap();
        match (greeted(&access, Listener::Engine, &files.trusting(trusted)).await, fault) {
            (Ok(7), None) => {}
            (Err(error), Some(fault)) if error.contains(fault) => {}
            (other, _) => panic!("{served} with trust in {trusted}: {other:?}"),
        }
    }
}

#[tokio::test]
async fn only_grpc_asks_for_a_client_certificate() {
    let files = Files::new();
    let config = files.config("server", "client_ca = 'ca.pem'\nclient_roles = ['cache-read']");
    let access = Access::load(&config).unwrap();
    let showing = |name| {
        let (certificate, key) = (files.path(name, "pem"), files.path(name, "key"));
        files.trusting("ca").with_certificate(&certificate, &key).unwrap()
    };
    greeted(&access, Listener::Grpc, &showing("client")).await.unwrap();
    greeted(&access, Listener::Grpc, &showing("lone")).await.unwrap_err();
    greeted(&access, Listener::Grpc, &files.trusting("ca")).await.unwrap_err();
    greeted(&access, Listener::Http, &files.trusting("ca")).await.unwrap();

    let caller = access.authenticate_request(Listener::Grpc, |_| Some("Bearer any")).unwrap();
    assert!(caller.allows(Permission::ReadCache) && !caller.allows(Permission::WriteBlobs));
    let anywhere = "0.0.0.0:1".parse().unwrap();
    access.check_address(Listener::Grpc, anywhere).unwrap();
    access.check_address(Listener::Engine, anywhere).unwrap_err();
    access.reload(&files.config("server", "")).unwrap_err();
}

#[tokio::test]
async fn a_process_trusts_its_own_certificate_through_a_reload_and_no_other() {
    let files = Files::new();
    let access = Access::load(&files.config("misnamed", "")).unwrap();
    let own = access.own_credentials().tls.unwrap();
    greeted(&access, Listener::Engine, &own).await.unwrap();
    access.reload(&files.config("server", "")).unwrap();
    greeted(&access, Listener::Engine, &own).await.unwrap();
    greeted(&access, Listener::Engine, &files.trusting("ca")).await.unwrap();
    let other = Access::load(&files.config("lone", "")).unwrap();
    greeted(&other, Listener::Engine, &own).await.unwrap_err();
}

#[test]
fn a_wrong_file_is_named_with_its_key() {
    let files = Files::new();
    for (certificate, key, expected) in [
        ("none.pem", "server.key", "`certificate`: cannot use"),
        ("server.key", "server.key", "no certificate"),
        ("server.pem", "server.pem", "no unencrypted private key"),
        ("server.pem", "client.key", "not the certificate's key"),
    ] {
        let text = format!("tls = {{ certificate = '{certificate}', key = '{key}' }}");
        let error = Access::load(&config(&text, files.0.path())).unwrap_err().to_string();
        assert!(error.contains(expected), "{error}");
    }
}
