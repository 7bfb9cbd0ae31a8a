//! Following the feed of state changes.

use std::collections::VecDeque;
use std::time::Duration;

use headrace_wire::{Change, ChangeBatch, ChangeFilter, ChangeQuery, Request};

use crate::client::expect_reply;
use crate::{Client, Result};

const POLL_WAIT: Duration = Duration::from_secs(30);
const RETRY_PAUSE: Duration = Duration::from_millis(250);

impl Client {
    /// Reads one stretch of the feed of state changes.
    pub async fn changes(&self, query: ChangeQuery) -> Result<ChangeBatch> {
        expect_reply!(self.request(Request::Changes(query)).await?, Changes)
    }

    /// Follows the feed from just after a cursor, or with `None` from the moment this returns.
    pub async fn subscribe(
        &self,
        filter: ChangeFilter,
        after: Option<u64>,
    ) -> Result<Subscription> {
        let query = ChangeQuery::default().filter(filter).after(after);
        let first = self.changes(query.clone()).await?;
        let mut subscription = Subscription {
            client: self.clone(),
            query: query.wait(POLL_WAIT),
            events: VecDeque::new(),
            cursor: after.unwrap_or(first.cursor),
        };
        subscription.accept(first);
        Ok(subscription)
    }
}

/// What a [`Subscription`] yields.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    /// A job entered a state.
    Change(Change),
    /// The engine no longer holds some changes that belong here. Read the current state again.
    Gap,
}

/// State changes in order, each once, across reconnects and restarts of the engine.
///
/// ```
/// use headrace_client::{ChangeFilter, Client, Event, JobSpec, State};
///
#[doc = include_str!("example_start.md")]
/// let client = Client::connect(address).await?;
/// let mut mail = client.subscribe(ChangeFilter::Queue("mail".into()), None).await?;
/// client.enqueue(JobSpec::default().queue("mail")).await?;
/// match mail.next().await? {
///     Event::Change(change) => assert_eq!(change.state, State::Pending),
///     Event::Gap => unreachable!("this reader is not behind"),
/// }
/// # Ok(())
/// # }
/// ```
#[derive(Debug)]
pub struct Subscription {
    client: Client,
    query: ChangeQuery,
    events: VecDeque<Event>,
    cursor: u64,
}

impl Subscription {
    /// The next event. It waits out any outage, and is safe to cancel.
    pub async fn next(&mut self) -> Result<Event> {
        loop {
            if let Some(event) = self.events.pop_front() {
                if let Event::Change(change) = &event {
                    self.cursor = change.cursor;
                }
                return Ok(event);
            }
            self.cursor = self.query.after.unwrap_or(self.cursor);
            match self.client.changes(self.query.clone()).await {
                Ok(batch) => self.accept(batch),
                Err(error) if error.is_transient() => tokio::time::sleep(RETRY_PAUSE).await,
                Err(error) => return Err(error),
            }
        }
    }

    /// Where another subscription would resume, just after the last change yielded.
    pub fn cursor(&self) -> u64 {
        self.cursor
    }

    fn accept(&mut self, batch: ChangeBatch) {
        self.events.extend(batch.gap.then_some(Event::Gap));
        self.events.extend(batch.changes.into_iter().map(Event::Change));
        self.query.after = Some(batch.cursor);
    }
}
