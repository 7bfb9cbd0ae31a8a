//! Choosing a job's queue.

use std::borrow::Cow;

use headrace_wire::view::{Job, Rule};
use headrace_wire::{Properties, check_name};

use super::attributes::own_name;
use super::{PairList, Policy, Rules};

const CHOOSE_QUEUE: &str = "choose-queue";
const DEFAULT_QUEUE: &str = "default";
/// Keeps a refusal short however many queues there are; `explain` lists them all.
const MAX_REASONS: usize = 32;

/// No queue takes a job. The text gives each queue's reason.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Unroutable(String);

/// The rule that chose a queue.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Basis {
    Named,
    ChooseQueue,
    Route(usize),
    OwnName,
    Provision(usize),
    Default,
}

impl Policy {
    /// The queue for a job that names the queue `named`, or none if that is empty.
    #[inline]
    pub fn route<'a>(
        &'a self,
        named: &'a str,
        properties: &'a Properties,
        attrs: &'a Properties,
    ) -> Result<Cow<'a, str>, Unroutable> {
        self.rules.choose(named, properties, attrs).map(|(queue, _)| queue)
    }

    #[inline]
    pub(crate) fn route_job<'a>(&'a self, job: &Job<'a>) -> Result<Cow<'a, str>, Unroutable> {
        if !job.queue.is_empty() {
            return Ok(job.queue.into());
        }
        let (properties, attrs) = (job.rules.pairs(Rule::Properties), job.rules.pairs(Rule::Attrs));
        self.rules.choose("", properties, attrs).map(|(queue, _)| queue)
    }
}

impl Rules {
    #[inline]
    pub(super) fn choose<'a>(
        &'a self,
        named: &'a str,
        properties: impl PairList<'a>,
        attrs: impl PairList<'a>,
    ) -> Result<(Cow<'a, str>, Basis), Unroutable> {
        if !named.is_empty() {
            return Ok((valid("queue", named.into())?, Basis::Named));
        }
        if let Some(first) = properties.get(CHOOSE_QUEUE) {
            return Ok((self.chosen(first, properties)?, Basis::ChooseQueue));
        }
        if let Some(index) = self.first_route(&attrs)
            && let Some(target) = &self.routes[index].target
        {
            return Ok((target.into(), Basis::Route(index)));
        }
        if let Some(name) = own_name(&attrs) {
            return Ok((valid("the job's own queue name", name)?, Basis::OwnName));
        }
        if self.queues.is_empty() {
            return Ok((DEFAULT_QUEUE.into(), Basis::Default));
        }
        match self.queues.iter().position(|queue| queue.mismatch(properties).is_none()) {
            Some(index) => Ok((self.queues[index].name.as_str().into(), Basis::Provision(index))),
            None => Err(self.refusal(|index| {
                self.queues[index].mismatch(properties).map(|m| m.to_string()).unwrap_or_default()
            })),
        }
    }

    pub(super) fn first_route<'a>(&self, attrs: &impl PairList<'a>) -> Option<usize> {
        self.routes.iter().position(|route| route.query.holds(attrs))
    }

    /// Where queues are provisioned, `choose-queue` must name one that the config knows: a typo
    /// in a build flag should fail at once, not wait in a queue that nobody serves.
    fn chosen<'a>(
        &'a self,
        first: &'a str,
        properties: impl PairList<'a>,
    ) -> Result<Cow<'a, str>, Unroutable> {
        if self.queues.is_empty() {
            return valid(CHOOSE_QUEUE, first.into());
        }
        let mut provisioned = self.queues.iter().map(|queue| queue.name.as_str());
        provisioned
            .find(|name| properties.contains(CHOOSE_QUEUE, name))
            .or_else(|| properties.values(CHOOSE_QUEUE).find(|name| self.is_route_target(name)))
            .map(Cow::Borrowed)
            .ok_or_else(|| self.refusal(|_| format!("is not {CHOOSE_QUEUE}={first:.80}")))
    }

    #[cold]
    fn refusal(&self, reason: impl Fn(usize) -> String) -> Unroutable {
        let queues = self.queues.iter().enumerate().take(MAX_REASONS);
        let mut reasons: Vec<_> =
            queues.map(|(index, queue)| format!("`{}` {}", queue.name, reason(index))).collect();
        if self.queues.len() > MAX_REASONS {
            reasons.push(format!("and {} more", self.queues.len() - MAX_REASONS));
        }
        Unroutable(format!("no queue takes the job: {}", reasons.join("; ")))
    }
}

#[inline]
fn valid<'a>(what: &str, name: Cow<'a, str>) -> Result<Cow<'a, str>, Unroutable> {
    check_name(what, &name).map_err(|refusal| Unroutable(refusal.message))?;
    Ok(name)
}
