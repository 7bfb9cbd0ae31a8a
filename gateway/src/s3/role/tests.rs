//! Each source against a mock on loopback. Every config that asks anyone names its endpoint.

use std::path::Path;

use humantime_serde::re::humantime::format_rfc3339;
use object_store::ObjectStoreExt;

use super::*;
use crate::s3::connect;
use crate::s3::tests::{answer, serve};

const HOUR: Duration = Duration::from_hours(1);

fn config(bucket: &str, service: &str, role: &str) -> S3Config {
    let table = format!(
        "endpoint = 'http://{bucket}'\nbucket = 'b'\n[role]\nendpoint = 'http://{service}'\n{role}"
    );
    let config: S3Config = toml::from_str(&table).unwrap();
    config.validate().unwrap();
    config
}

fn role(service: &str, role: &str) -> Role {
    let config = config(service, service, role);
    Role::new(&config, config.role.as_ref().unwrap()).unwrap()
}

fn web_identity(token_file: &Path) -> String {
    format!("source = 'web-identity'\narn = 'arn:aws:iam::1:role/r'\ntoken_file = {token_file:?}")
}

fn json(id: &str, expires_at: SystemTime) -> String {
    let (time, rest) =
        (format_rfc3339(expires_at), r#""SecretAccessKey": "hush", "Token": "t\/1""#);
    answer(200, &format!(r#"{{"AccessKeyId": "{id}", {rest}, "Expiration": "{time}"}}"#))
}

fn xml(id: &str, expires_at: SystemTime) -> String {
    let keys = "<SessionToken>t/1</SessionToken><SecretAccessKey>hush</SecretAccessKey>";
    let time = format!("<Expiration>{}</Expiration>", format_rfc3339(expires_at));
    answer(200, &format!("<Credentials>{keys}{time}<AccessKeyId>{id}</AccessKeyId></Credentials>"))
}

#[tokio::test]
async fn each_source_signs_the_buckets_requests() {
    let (token, later) = (tempfile::NamedTempFile::new().unwrap(), SystemTime::now() + HOUR);
    std::fs::write(&token, "a+b\n").unwrap();
    for (table, script, expected) in [
        (
            web_identity(token.path()),
            vec![answer(503, ""), xml("id", later)],
            &["POST / ", "RoleArn=arn%3Aaws%3Aiam%3A%3A1%3Arole%2Fr&", "WebIdentityToken=a%2Bb"][..],
        ),
        (
            format!("source = 'container'\ntoken_file = {:?}", token.path()),
            vec![json("id", later)],
            &["GET / ", "authorization: a+b\r"],
        ),
        (
            "source = 'instance'".into(),
            vec![answer(200, "session"), answer(200, "builder\n"), json("id", later)],
            &["PUT /latest/api/token ", "security-credentials/builder ", "metadata-token: session"],
        ),
    ] {
        let ((service, asked), (bucket, heads)) =
            (serve(script, None), serve(vec![answer(200, ""); 2], None));
        let config = config(&bucket, &service, &table);
        assert_eq!(config.private_files().any(|it| it == token.path()), table.contains("token"));
        let objects = connect(&config).unwrap();
        for _ in 0..2 {
            objects.head(&"key".into()).await.unwrap();
            let head = heads.recv().unwrap();
            assert!(head.contains("Credential=id/") && head.contains("token: t/1"), "{head}");
        }
        let asked: String = asked.try_iter().collect();
        assert!(expected.iter().all(|part| asked.contains(part)), "{asked}");
    }
}

#[tokio::test]
async fn credentials_are_renewed_early_with_the_newest_token_and_outlast_an_outage() {
    let (token, start) = (tempfile::NamedTempFile::new().unwrap(), SystemTime::now());
    let refusal = answer(400, "<Error><Code>ExpiredTokenException</Code>hush</Error>");
    let script = vec![xml("1", start + 2 * HOUR), xml("2", start + 4 * HOUR)];
    let (service, asked) = serve([script, vec![refusal; 2]].concat(), None);
    let role = role(&service, &web_identity(token.path()));
    let id_after = async |time| role.at(start + time).await.map(|it| it.key_id.clone());
    let until = async |is_done: fn(&State) -> bool| {
        let wait = async {
            while !is_done(&role.0.state.lock()) {
                tokio::task::yield_now().await;
            }
        };
        tokio::time::timeout(Duration::from_mins(1), wait).await.unwrap();
    };
    std::fs::write(&token, "first").unwrap();
    assert_eq!(id_after(Duration::ZERO).await.unwrap(), "1");
    std::fs::write(&token, "second").unwrap();
    assert_eq!(id_after(HOUR * 3 / 2).await.unwrap(), "1");
    until(|state| state.latest.as_ref().is_some_and(|it| it.0.key_id == "2")).await;
    assert!(asked.try_iter().last().unwrap().ends_with("WebIdentityToken=second"));

    assert_eq!(id_after(3 * HOUR).await.unwrap(), "2");
    until(|state| state.failure.is_some()).await;
    assert_eq!(id_after(3 * HOUR).await.unwrap(), "2");
    for _ in 0..3 {
        let error = id_after(5 * HOUR).await.unwrap_err();
        assert!(error.ends_with("it answered 400 ExpiredTokenException"), "{error}");
    }
    assert_eq!(asked.try_iter().count(), 2);
}

#[tokio::test]
async fn a_bad_answer_is_named_and_never_quoted() {
    let (now, folder) = (SystemTime::now(), tempfile::tempdir().unwrap());
    for (reply, cause) in [
        (answer(403, "hush"), "it answered 403"),
        (answer(302, "hush"), "it answered 302"),
        (answer(200, "hush"), "not JSON"),
        (answer(200, r#"{"SecretAccessKey": "hush"}"#), "no valid AccessKeyId"),
        (json("a b", now + HOUR), "no valid AccessKeyId"),
        (json("id", now + HOUR).replace("Z\"", "x\""), "no valid Expiration"),
        (json("id", now - HOUR), "check this host's clock"),
    ] {
        let service = serve(vec![reply], None).0;
        let error = role(&service, "source = 'container'").at(now).await.unwrap_err();
        assert!(error.contains(cause) && !error.contains("hush"), "{error}");
    }
    let (service, asked) = serve(vec![answer(200, "")], None);
    let error = role(&service, &web_identity(&folder.path().join("absent"))).at(now).await;
    assert!(error.unwrap_err().contains("token_file cannot be read") && asked.try_recv().is_err());
}

#[test]
fn the_platforms_variables_fill_in_only_what_the_source_needs() {
    let variable = |name: &str| match name {
        "AWS_CONTAINER_CREDENTIALS_RELATIVE_URI" => None,
        "AWS_CONTAINER_CREDENTIALS_FULL_URI" => Some("http://127.0.0.1:1/keys".into()),
        name => Some(name.into()),
    };
    let read = |table| toml::from_str::<RoleConfig>(table).unwrap();
    let pod = read("source = 'web-identity'\narn = 'own'").completed(variable);
    assert_eq!(pod.arn.unwrap(), "own");
    assert_eq!(pod.token_file.unwrap(), Path::new("AWS_WEB_IDENTITY_TOKEN_FILE"));
    let container = read("source = 'container'").completed(variable);
    assert_eq!(container.url("r").unwrap().as_str(), "http://127.0.0.1:1/keys");
    assert_eq!(container.token_file.unwrap(), Path::new("AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE"));
    let other = read("source = 'container'\nendpoint = 'http://127.0.0.1:2'").completed(variable);
    assert_eq!((other.token_file, other.token), (None, None));
    for (table, fault) in [
        ("source = 'web-identity'", "AWS_ROLE_ARN is not set"),
        ("source = 'web-identity'\narn = 'a'", "AWS_WEB_IDENTITY_TOKEN_FILE is not set"),
        ("source = 'container'", "AWS_CONTAINER_CREDENTIALS_FULL_URI"),
        ("source = 'container'\nendpoint = 'http://a:b@127.0.0.1'", "no login"),
    ] {
        let error = read(table).url("r").unwrap_err().to_string();
        assert!(error.contains(fault), "{error}");
    }
}

#[test]
fn a_role_goes_with_no_keys() {
    let table = "endpoint = 'http://127.0.0.1:1'\nbucket = 'b'\naccess_key_id = 'id'\n\
                 role = { source = 'container', endpoint = 'http://127.0.0.1:1' }";
    let error = toml::from_str::<S3Config>(table).unwrap().validate().unwrap_err();
    assert!(error.to_string().contains("cannot be given beside s3.role"), "{error}");
}

#[test]
fn the_whole_volume_of_a_token_that_kubernetes_renews_is_private() {
    let volume = tempfile::tempdir().unwrap();
    std::fs::create_dir(volume.path().join("..data")).unwrap();
    let mut config = config("127.0.0.1:1", "127.0.0.1:1", &web_identity(Path::new("token")));
    config.resolve_paths(volume.path());
    assert_eq!(config.private_files().collect::<Vec<_>>(), [volume.path()]);
}
