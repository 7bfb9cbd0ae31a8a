//! Asking STS, a container's agent or an instance's metadata service for a role's credentials.
//!
//! No error quotes an answer, which may hold a secret or repeat the token.

use std::time::{Duration, SystemTime};

use http::header::{AUTHORIZATION, CONTENT_TYPE};
use http::{HeaderValue, Request, request};
use humantime_serde::re::humantime::parse_rfc3339_weak;
use object_store::aws::AwsCredential;
use url::{Url, form_urlencoded};

use super::config::{RoleConfig, Source};
use crate::s3::credentials::{one_word, read_file};
use crate::s3::transport::{Transport, error_code};

const TIMEOUT: Duration = Duration::from_secs(5);
const TRIES: u32 = 3;
const PAUSE: Duration = Duration::from_millis(200);
const ROLES_PATH: &str = "/latest/meta-data/iam/security-credentials/";

pub(super) struct Issuer {
    pub(super) config: RoleConfig,
    pub(super) url: Url,
    pub(super) transport: Transport,
}

impl Issuer {
    /// New credentials, and when they expire.
    pub(super) async fn issue(&self) -> Result<(AwsCredential, SystemTime), String> {
        let issued = match self.config.source {
            Source::WebIdentity => self.assume_role().await,
            Source::Container => self.ask_container_agent().await,
            Source::Instance => self.ask_instance().await,
        };
        // The path may be a secret too.
        let service = self.url.origin().ascii_serialization();
        issued.map_err(|cause| format!("cannot get the role's credentials from {service}: {cause}"))
    }

    async fn assume_role(&self) -> Result<(AwsCredential, SystemTime), String> {
        let token = self.token().await?.unwrap_or_default();
        let form = form_urlencoded::Serializer::new(String::new())
            .append_pair("Action", "AssumeRoleWithWebIdentity")
            .append_pair("Version", "2011-06-15")
            .append_pair("RoleArn", self.config.arn.as_deref().unwrap_or_default())
            .append_pair(
                "RoleSessionName",
                self.config.session_name.as_deref().unwrap_or("headrace"),
            )
            .append_pair("WebIdentityToken", &token)
            .finish();
        let request = Request::post(self.url.as_str())
            .header(CONTENT_TYPE, "application/x-www-form-urlencoded");
        let answer = self.ask(request, form).await?;
        // Keys and times hold nothing that XML escapes.
        parse("SessionToken", |name| {
            let (_, rest) = answer.split_once(&format!("<{name}>"))?;
            Some(rest.split_once('<')?.0)
        })
    }

    async fn ask_container_agent(&self) -> Result<(AwsCredential, SystemTime), String> {
        let mut request = Request::get(self.url.as_str());
        if let Some(token) = self.token().await? {
            request = request.header(AUTHORIZATION, secret_header(&token)?);
        }
        parse_json(&self.ask(request, String::new()).await?)
    }

    /// Version 2 of the service, which wants a session's token with each question.
    async fn ask_instance(&self) -> Result<(AwsCredential, SystemTime), String> {
        let url = |path: &str| format!("{}{path}", self.url.as_str().trim_end_matches('/'));
        let request = Request::put(url("/latest/api/token"))
            .header("x-aws-ec2-metadata-token-ttl-seconds", "60");
        let token = secret_header(self.ask(request, String::new()).await?.trim())?;
        let get = |name: &str| {
            let request = Request::get(url(&format!("{ROLES_PATH}{name}")));
            self.ask(request.header("x-aws-ec2-metadata-token", &token), String::new())
        };
        let roles = get("").await?;
        let role = roles.lines().next().and_then(one_word).ok_or("the instance has no role")?;
        parse_json(&get(role).await?)
    }

    /// Read for each request, because the platform replaces the file.
    async fn token(&self) -> Result<Option<String>, String> {
        let Some(path) = self.config.token_file.clone() else {
            return Ok(self.config.token.as_ref().map(|token| token.0.clone()));
        };
        let text = tokio::task::spawn_blocking(move || read_file(&path)).await;
        let text = text.unwrap_or_else(|cause| Err(cause.into()));
        let text = text.map_err(|cause| format!("its token_file cannot be read: {cause}"))?;
        match text.trim() {
            "" => Err("its token_file is empty".into()),
            token => Ok(Some(token.into())),
        }
    }

    async fn ask(&self, request: request::Builder, body: String) -> Result<String, String> {
        let request = request.body(body.into()).map_err(|cause| cause.to_string())?;
        let mut tries = 1;
        loop {
            let exchange = tokio::time::timeout(TIMEOUT, self.transport.exchange(request.clone()));
            let (fault, may_pass) = match exchange.await {
                Ok(Ok(answer)) => {
                    let (status, text) = (answer.status(), String::from_utf8_lossy(answer.body()));
                    if status.is_success() {
                        return Ok(text.into());
                    }
                    let fault = format!("it answered {} {}", status.as_u16(), error_code(&text));
                    (fault.trim_end().into(), status.is_server_error() || status == 429)
                }
                Ok(Err(cause)) => (cause.to_string(), true),
                Err(_) => (format!("no answer within {TIMEOUT:?}"), true),
            };
            if !may_pass || tries == TRIES {
                return Err(fault);
            }
            tokio::time::sleep(PAUSE * tries).await;
            tries += 1;
        }
    }
}

fn secret_header(text: &str) -> Result<HeaderValue, String> {
    let mut header =
        HeaderValue::from_str(text).map_err(|_| "the token is not one line of text")?;
    header.set_sensitive(true);
    Ok(header)
}

fn parse_json(answer: &str) -> Result<(AwsCredential, SystemTime), String> {
    let answer: serde_json::Value =
        serde_json::from_str(answer).map_err(|_| "its answer is not JSON")?;
    parse("Token", |name| answer.get(name)?.as_str())
}

fn parse<'a>(
    token_name: &str,
    field: impl Fn(&str) -> Option<&'a str>,
) -> Result<(AwsCredential, SystemTime), String> {
    let word = |name| {
        let word = field(name).and_then(one_word).map(String::from);
        word.ok_or_else(|| format!("its answer has no valid {name}"))
    };
    let (key_id, secret_key) = (word("AccessKeyId")?, word("SecretAccessKey")?);
    let credential = AwsCredential { key_id, secret_key, token: Some(word(token_name)?) };
    let expires_at = parse_rfc3339_weak(word("Expiration")?.trim_end_matches("+00:00"));
    Ok((credential, expires_at.map_err(|_| "its answer has no valid Expiration")?))
}
