use std::path::Path;

use headrace_access::Permission::*;
use headrace_access::{Access, AccessConfig, Denied, Listener};

use crate::config;

const SECRET: &str = "1234567890123456789";

fn token(name: &str, source: &str, role: &str) -> String {
    format!("[[token]]\nname = {name:?}\n{source}\nroles = [{role:?}]\n")
}

fn inline(secret: &str, role: &str) -> AccessConfig {
    config(&token("ci", &format!("secret = {secret:?}"), role), Path::new(""))
}

#[test]
fn each_role_grants_exactly_its_permissions() {
    let all = [Read, Produce, Work, Administer, ReadCache, WriteBlobs, WriteResults];
    for (role, expected) in [
        ("read-only", &[Read][..]),
        ("producer", &[Read, Produce, ReadCache, WriteBlobs]),
        ("worker", &[Read, Work, ReadCache, WriteBlobs, WriteResults]),
        ("admin", &all),
        ("cache-read", &[ReadCache]),
        ("cache-write", &[ReadCache, WriteBlobs, WriteResults]),
    ] {
        let caller = Access::load(&inline(SECRET, role)).unwrap().authenticate(SECRET).unwrap();
        let granted: Vec<_> = all.into_iter().filter(|&it| caller.allows(it)).collect();
        assert_eq!(granted, expected, "{role}");
    }
}

#[test]
fn a_secret_comes_inline_from_a_file_however_saved_or_from_a_variable() {
    let folder = tempfile::tempdir().unwrap();
    let wide = "\u{FEFF}from-a-utf-16-file\r\n".encode_utf16().flat_map(u16::to_le_bytes);
    std::fs::write(folder.path().join("wide"), wide.collect::<Vec<_>>()).unwrap();
    std::fs::write(folder.path().join("plain"), "from-a-plain-file\n").unwrap();
    let text = [
        token("inline", &format!("secret = {SECRET:?}\ngroup = \"ants\""), "admin"),
        token("plain", "secret_file = \"plain\"", "admin"),
        token("wide", "secret_file = \"wide\"", "admin"),
    ];
    let access = Access::load(&config(&text.concat(), folder.path())).unwrap();
    let holder = |secret| access.authenticate(secret).map(|it| it.name().to_owned());
    assert_eq!(holder("from-a-plain-file").unwrap(), "plain");
    assert_eq!(holder("from-a-utf-16-file").unwrap(), "wide");
    assert_eq!(access.authenticate(SECRET).unwrap().group(), Some("ants"));
    assert_eq!(holder(&SECRET[1..]), Err(Denied::UnknownToken));
    assert_eq!(holder(""), Err(Denied::NoToken));

    // Cargo sets this one for tests.
    let text = token("variable", "secret_env = \"CARGO_PKG_DESCRIPTION\"", "admin");
    let error = Access::load(&config(&text, folder.path())).unwrap_err();
    assert!(error.to_string().contains("one word"), "{error}");
}

#[test]
fn no_mistake_in_the_config_and_no_debug_output_shows_a_secret() {
    let twice = format!("secret = {SECRET:?}");
    for text in [
        format!("token = {SECRET:?}"),
        format!("token = [{SECRET:?}]"),
        format!("token = {SECRET}"),
        token("a", &format!("secret = {SECRET}"), "admin"),
        token("a", &format!("secret = {SECRET}{SECRET}"), "admin"),
        token("a", &format!("secret = [{SECRET:?}]"), "admin"),
        token("a", &format!("secret = \"{SECRET} é\""), "admin"),
        token("a", &format!("secret_env = {SECRET:?}"), "admin"),
        token("a", &format!("secret_file = {SECRET:?}"), "admin"),
        token("a", &format!("{twice}\nsecret_env = \"X\""), "admin"),
        token("a", &twice, "admin") + &token("b", &twice, "admin"),
        format!("[tls]\ncertificate = \"-----BEGIN {SECRET}\"\nkey = \"k\""),
    ] {
        let error = match toml::from_str(&text) {
            Ok(config) => Access::load(&config).unwrap_err().to_string(),
            Err(error) => error.message().to_owned(),
        };
        assert!(!error.contains(&SECRET[..8]), "{error}");
    }
    let config = inline(SECRET, "admin");
    let access = Access::load(&config).unwrap();
    let own = access.own_credentials();
    let shown = format!("{config:?} {access:?} {:?} {own:?}", access.authenticate(SECRET));
    assert!(!shown.contains(SECRET) && !shown.contains(own.token.unwrap().expose()), "{shown}");
}

#[test]
fn a_request_carries_its_token_in_either_header() {
    let access = Access::load(&inline(SECRET, "admin")).unwrap();
    let accepts = |name: &str, value: &str| {
        access.authenticate_request(Listener::Grpc, |it| (it == name).then_some(value)).is_ok()
    };
    assert!(accepts("authorization", &format!("Bearer {SECRET}")));
    assert!(accepts("authorization", &format!("bearer  {SECRET}")));
    assert!(accepts("x-api-key", SECRET));
    assert!(!accepts("authorization", &format!("Basic {SECRET}")));
    assert!(!accepts("cookie", SECRET));
}

#[test]
fn a_reload_changes_tokens_but_never_opens_the_server() {
    let access = Access::load(&inline(SECRET, "admin")).unwrap();
    let (before, own) = (access.authenticate(SECRET).unwrap(), access.own_credentials());
    access.reload(&inline(SECRET, "admin")).unwrap();
    assert!(access.is_current(&before));
    access.reload(&inline(SECRET, "worker")).unwrap();
    assert!(!access.is_current(&before));
    access.reload(&inline("another-long-secret", "admin")).unwrap();
    access.reload(&AccessConfig::default()).unwrap_err();
    assert_eq!((access.authenticate(SECRET), access.reloads()), (Err(Denied::UnknownToken), 3));
    assert!(access.authenticate(own.token.unwrap().expose()).unwrap().allows(Administer));
}

#[test]
fn only_loopback_may_go_without_authentication() {
    let (open, guarded) = (Access::default(), Access::load(&inline(SECRET, "admin")).unwrap());
    // A process's own token protects nothing.
    open.own_credentials();
    for (address, loopback) in [
        ("127.0.0.9:1", true),
        ("[::1]:1", true),
        ("[::ffff:127.0.0.1]:1", true),
        ("0.0.0.0:1", false),
        ("[::]:1", false),
        ("192.0.2.1:1", false),
    ] {
        let address = address.parse().unwrap();
        assert_eq!(open.check_address(Listener::Engine, address).is_ok(), loopback, "{address}");
        guarded.check_address(Listener::Engine, address).unwrap();
    }
}

#[test]
fn a_reload_never_cuts_a_member_off_from_its_peers() {
    for access in [Access::default(), Access::load(&inline(SECRET, "peer")).unwrap()] {
        access.become_member().unwrap();
        assert!(access.reload(&inline(SECRET, "admin")).unwrap_err().to_string().contains("peer"));
        access.reload(&inline("another-long-secret", "peer")).unwrap();
    }
}
