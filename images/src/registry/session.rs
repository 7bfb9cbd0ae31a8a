//! Requests to one repository under one login: authentication, redirects and statuses.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use http::header::{LOCATION, RETRY_AFTER, WWW_AUTHENTICATE};
use http::{HeaderValue, Method, StatusCode};
use http_auth::ChallengeRef;
use parking_lot::Mutex;
use serde_json::Value;
use url::Url;

use super::transport::{Response, Transport, host, read_body};
use crate::error::{Error, Result, refuse, shortened};
use crate::reference::{DOCKER_HUB, DOCKER_HUB_HOST};
use crate::{Config, Login, Reference};

const MAX_REDIRECTS: usize = 8;
/// For a token, or the body of an error.
const MAX_SMALL_ANSWER: u64 = 64 << 10;
const RETRY_WAITS: [Duration; 2] = [Duration::from_millis(200), Duration::from_millis(800)];
const MAX_RETRY_AFTER: Duration = Duration::from_secs(30);

pub(crate) struct Session<'a> {
    transport: &'a Transport,
    config: &'a Config,
    repository: &'a str,
    login: Option<Login>,
    /// Ends with `/v2/REPOSITORY/`.
    base: Url,
    /// What met the registry's last challenge.
    authorization: Mutex<Option<HeaderValue>>,
    /// The wait that the last answer asked for.
    retry_after: Mutex<Option<Duration>>,
    answered: AtomicBool,
    outage: AtomicBool,
}

impl<'a> Session<'a> {
    pub(crate) fn new(
        transport: &'a Transport,
        config: &'a Config,
        reference: &'a Reference,
        login: Option<Login>,
    ) -> Result<Self> {
        let Reference { registry, repository, .. } = reference;
        let scheme = if config.is_plain(registry) { "http" } else { "https" };
        let host = if registry == DOCKER_HUB { DOCKER_HUB_HOST } else { registry };
        Ok(Self {
            transport,
            config,
            repository,
            login,
            base: Url::parse(&format!("{scheme}://{host}/v2/{repository}/")).map_err(bad_url)?,
            authorization: Mutex::default(),
            retry_after: Mutex::default(),
            answered: AtomicBool::new(false),
            outage: AtomicBool::new(false),
        })
    }

    /// Whether there has been any sign of a server at the registry's address.
    pub(crate) fn has_answered(&self) -> bool {
        self.answered.load(Ordering::Relaxed)
    }

    /// Whether the registry has failed to say what the image is, or who may have it.
    pub(crate) fn met_outage(&self) -> bool {
        self.outage.load(Ordering::Relaxed)
    }

    /// As [`Self::retrying`], for an attempt that uses no disk, so that a fault is the registry's.
    pub(super) async fn asking<T, F>(&self, attempt: impl Fn() -> F) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        let outcome = self.retrying(attempt).await;
        self.outage.fetch_or(matches!(outcome, Err(Error::Unavailable(_))), Ordering::Relaxed);
        outcome
    }

    /// Rides out a short fault.
    pub(super) async fn retrying<T, F>(&self, attempt: impl Fn() -> F) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        for wait in RETRY_WAITS {
            let outcome = attempt().await;
            let wait = self.retry_after.lock().take().unwrap_or(wait);
            if !matches!(outcome, Err(Error::Unavailable(_))) || wait > MAX_RETRY_AFTER {
                return outcome;
            }
            tokio::time::sleep(wait).await;
        }
        attempt().await
    }

    /// The successful answer for a path in the repository.
    pub(super) async fn request(&self, method: Method, path: &str) -> Result<Response> {
        let url = self.base.join(path).map_err(bad_url)?;
        let held = self.authorization.lock().clone();
        let (mut from, mut response) = self.follow(&method, &url, held.as_ref()).await?;
        // A challenge from a host that the registry pointed to must not draw out the login.
        if response.status() == StatusCode::UNAUTHORIZED
            && from.origin() == url.origin()
            && let challenges = challenges(&response)
            && let Some(fresh) = self.authenticate(&challenges).await?
        {
            *self.authorization.lock() = Some(fresh.clone());
            (from, response) = self.follow(&method, &url, Some(&fresh)).await?;
        }
        self.successful(&from, response).await
    }

    /// Follows redirects, and gives the last URL with its answer.
    async fn follow(
        &self,
        method: &Method,
        first: &Url,
        mut authorization: Option<&HeaderValue>,
    ) -> Result<(Url, Response)> {
        let mut url = first.clone();
        for _ in 0..=MAX_REDIRECTS {
            let may_be_plain = self.base.scheme() == "http" || self.config.is_plain(host(&url));
            if url.scheme() != "https" && !(url.scheme() == "http" && may_be_plain) {
                return refuse(format!("the registry pointed to {} without TLS", host(&url)));
            }
            authorization = authorization.filter(|_| url.origin() == first.origin());
            let response = self.transport.send(method, &url, authorization).await?;
            self.answered.store(true, Ordering::Relaxed);
            match response.headers().get(LOCATION).and_then(|it| it.to_str().ok()) {
                Some(next) if response.status().is_redirection() => {
                    url = url.join(next).map_err(bad_url)?;
                }
                _ => return Ok((url, response)),
            }
        }
        refuse(format!("the registry redirected more than {MAX_REDIRECTS} times"))
    }

    /// What to send in reply to the challenges, if anything can meet them.
    async fn authenticate(&self, challenges: &str) -> Result<Option<HeaderValue>> {
        let challenges = http_auth::parse_challenges(challenges).unwrap_or_default();
        let find = |scheme| challenges.iter().find(|it| it.scheme.eq_ignore_ascii_case(scheme));
        let basic = self.login.as_ref().map(|it| secret(&it.authorization())).transpose()?;
        match find("bearer") {
            Some(challenge) => self.token(challenge, basic.as_ref()).await.map(Some),
            None => Ok(find("basic").and(basic)),
        }
    }

    async fn token(
        &self,
        challenge: &ChallengeRef<'_>,
        basic: Option<&HeaderValue>,
    ) -> Result<HeaderValue> {
        let parameter = |name| {
            let found = challenge.params.iter().find(|(key, _)| key.eq_ignore_ascii_case(name));
            found.map(|(_, value)| value.to_unescaped())
        };
        let mut url = Url::parse(&parameter("realm").unwrap_or_default()).map_err(bad_url)?;
        let scope = parameter("scope").unwrap_or(format!("repository:{}:pull", self.repository));
        url.query_pairs_mut()
            .extend_pairs(parameter("service").map(|it| ("service", it)))
            .extend_pairs(scope.split(' ').map(|it| ("scope", it)));
        let (from, response) = self.follow(&Method::GET, &url, basic).await?;
        let body = read_body(self.successful(&from, response).await?, MAX_SMALL_ANSWER).await?;
        let json: Value = serde_json::from_slice(&body).unwrap_or_default();
        let mut tokens = ["token", "access_token"].into_iter().filter_map(|it| json[it].as_str());
        match tokens.find(|it| !it.is_empty()) {
            Some(token) => secret(&format!("Bearer {token}")),
            None => refuse(format!("{} gave no token", host(&from))),
        }
    }

    async fn successful(&self, from: &Url, response: Response) -> Result<Response> {
        let status = response.status();
        if status == StatusCode::OK {
            return Ok(response);
        }
        let seconds = response.headers().get(RETRY_AFTER).and_then(|it| it.to_str().ok());
        *self.retry_after.lock() = seconds.and_then(|it| it.parse().ok()).map(Duration::from_secs);
        let body = read_body(response, MAX_SMALL_ANSWER).await.unwrap_or_default();
        let json: Value = serde_json::from_slice(&body).unwrap_or_default();
        let mut cause = format!("{} answered {status}", host(from));
        if let Some(message) = json["errors"][0]["message"].as_str() {
            cause += &format!(": {:?}", shortened(message));
        }
        match status.as_u16() {
            408 | 429 | 500.. => Err(Error::Unavailable(cause)),
            401 | 403 if self.login.is_none() => refuse(cause + ", and no login was given"),
            _ => refuse(cause),
        }
    }
}

fn challenges(response: &Response) -> String {
    let headers = response.headers().get_all(WWW_AUTHENTICATE);
    headers.iter().filter_map(|it| it.to_str().ok()).collect::<Vec<_>>().join(", ")
}

fn secret(text: &str) -> Result<HeaderValue> {
    let Ok(mut value) = HeaderValue::from_str(text) else {
        return refuse("the registry's token is malformed");
    };
    value.set_sensitive(true);
    Ok(value)
}

fn bad_url(cause: url::ParseError) -> Error {
    Error::Refused(format!("the registry pointed to a malformed URL: {cause}"))
}
