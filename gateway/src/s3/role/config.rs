//! The `[gateway.s3.role]` table of the config file.

use std::path::PathBuf;

use serde::Deserialize;

use crate::Error;
use crate::s3::config::{Hidden, refuse};

/// Where ECS serves the path in `AWS_CONTAINER_CREDENTIALS_RELATIVE_URI`.
const CONTAINER_HOST: &str = "http://169.254.170.2";
const INSTANCE_ENDPOINT: &str = "http://169.254.169.254";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Source {
    WebIdentity,
    Container,
    Instance,
}

/// A role whose credentials a service hands out.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
pub(in crate::s3) struct RoleConfig {
    pub(super) source: Source,
    endpoint: Option<Hidden>,
    pub(super) arn: Option<String>,
    pub(super) session_name: Option<String>,
    pub(in crate::s3) token_file: Option<PathBuf>,
    /// A container's token, where the platform gives no file.
    #[serde(skip)]
    pub(super) token: Option<Hidden>,
}

/// Reads the table, and takes what it leaves out from the variables that the platform sets. An
/// executor with the same config then knows the token's file too, and hides it.
pub(in crate::s3) fn with_variables<'de, D: serde::Deserializer<'de>>(
    input: D,
) -> Result<Option<RoleConfig>, D::Error> {
    Ok(Some(RoleConfig::deserialize(input)?.completed(|name| std::env::var(name).ok())))
}

impl RoleConfig {
    pub(super) fn completed(mut self, variable: impl Fn(&str) -> Option<String>) -> Self {
        let variable = |name| variable(name).filter(|value| !value.is_empty());
        let file = |name| variable(name).map(PathBuf::from);
        match self.source {
            Source::WebIdentity => {
                self.arn = self.arn.or_else(|| variable("AWS_ROLE_ARN"));
                self.token_file = self.token_file.or_else(|| file("AWS_WEB_IDENTITY_TOKEN_FILE"));
            }
            // The platform's token is for the platform's endpoint, and goes to no other.
            Source::Container if self.endpoint.is_none() => {
                let path = variable("AWS_CONTAINER_CREDENTIALS_RELATIVE_URI");
                let url = path.map(|path| format!("{CONTAINER_HOST}{path}"));
                self.endpoint =
                    url.or_else(|| variable("AWS_CONTAINER_CREDENTIALS_FULL_URI")).map(Hidden);
                self.token_file =
                    self.token_file.or_else(|| file("AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE"));
                self.token = variable("AWS_CONTAINER_AUTHORIZATION_TOKEN").map(Hidden);
            }
            Source::Container | Source::Instance => {}
        }
        self
    }

    /// Refuses keys that the source has no use for.
    pub(in crate::s3) fn validate(&self) -> Result<(), Error> {
        if self.source != Source::WebIdentity && (self.arn.is_some() || self.session_name.is_some())
        {
            return refuse("s3.role", "takes arn and session_name only for web-identity");
        }
        if self.source == Source::Instance && self.token_file.is_some() {
            return refuse("s3.role.token_file", "is of no use with the source instance");
        }
        Ok(())
    }

    /// The service to ask. Fails if anything is missing that asking it takes.
    pub(super) fn url(&self, region: &str) -> Result<url::Url, Error> {
        let unset = |variable| format!("is missing, and {variable} is not set");
        let url = match (self.source, &self.endpoint) {
            (Source::WebIdentity, _) if self.arn.is_none() => {
                return refuse("s3.role.arn", unset("AWS_ROLE_ARN"));
            }
            (Source::WebIdentity, _) if self.token_file.is_none() => {
                return refuse("s3.role.token_file", unset("AWS_WEB_IDENTITY_TOKEN_FILE"));
            }
            (_, Some(endpoint)) => endpoint.0.clone(),
            (Source::WebIdentity, None) => {
                let suffix = if region.starts_with("cn-") { ".cn" } else { "" };
                format!("https://sts.{region}.amazonaws.com{suffix}")
            }
            (Source::Container, None) => {
                let variables = "AWS_CONTAINER_CREDENTIALS_FULL_URI or _RELATIVE_URI";
                return refuse("s3.role.endpoint", unset(variables));
            }
            (Source::Instance, None) => INSTANCE_ENDPOINT.into(),
        };
        let is_plain = |url: &url::Url| {
            matches!(url.scheme(), "http" | "https") && !url.authority().contains('@')
        };
        match url::Url::parse(&url).ok().filter(is_plain) {
            Some(url) => Ok(url),
            None => refuse("s3.role.endpoint", "must be an https:// or http:// URL with no login"),
        }
    }
}
