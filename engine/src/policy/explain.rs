//! A routing decision, rule by rule.

use headrace_wire::Properties;

use super::routing::Basis;
use super::{Policy, Unroutable};

/// Where a job would go, and what each route and queue makes of it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Explanation {
    /// What [`Policy::route`] answers.
    pub queue: Result<String, Unroutable>,
    /// The rules, in the order that they are tried.
    pub steps: Vec<Step>,
}

/// One rule's view of a job.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Step {
    /// The rule, such as `route 2 (urgency=high)` or `queue gpu`.
    pub rule: String,
    /// Its part in the decision.
    pub verdict: Verdict,
    /// Why.
    pub reason: String,
}

/// A rule's part in a routing decision.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Verdict {
    /// It decided the job's way.
    Chosen,
    /// It does not take the job.
    Refused,
    /// It would take the job, but an earlier rule decided.
    Skipped,
}

impl Verdict {
    /// The name used in JSON and on the command line.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Chosen => "chosen",
            Self::Refused => "refused",
            Self::Skipped => "skipped",
        }
    }
}

impl Policy {
    /// Routes a job as [`route`](Self::route) does, and says why.
    pub fn explain(&self, named: &str, properties: &Properties, attrs: &Properties) -> Explanation {
        let rules = &self.rules;
        let choice = rules.choose(named, properties, attrs);
        let basis = choice.as_ref().ok().map(|&(_, basis)| basis);
        let step = |rule: &str, (verdict, reason)| Step { rule: rule.into(), verdict, reason };
        let chosen = |reason: &str| (Verdict::Chosen, reason.to_owned());
        let skipped = || (Verdict::Skipped, "fits, but an earlier rule decided".to_owned());
        let only_if =
            |wanted, rule, reason| (basis == Some(wanted)).then(|| step(rule, chosen(reason)));

        let mut steps = Vec::new();
        steps.extend(only_if(Basis::Named, "named queue", "the job names its queue"));
        steps.extend(only_if(Basis::ChooseQueue, "choose-queue", "the property names the queue"));
        let deciding_route = rules.first_route(&attrs).filter(|_| steps.is_empty());
        for (index, route) in rules.routes.iter().enumerate() {
            let outcome = match &route.target {
                _ if !route.query.matches(attrs) => (Verdict::Refused, route.query.misses(attrs)),
                _ if deciding_route != Some(index) => skipped(),
                Some(target) => chosen(&format!("matches, and sends the job to {target}")),
                None => chosen("matches, and leaves the job its own queue"),
            };
            steps.push(step(&format!("route {} ({})", index + 1, route.query), outcome));
        }
        steps.extend(only_if(Basis::OwnName, "own queue", "from `name` or `worker_name`"));
        for (index, queue) in rules.queues.iter().enumerate() {
            let outcome = match queue.mismatch(properties) {
                Some(mismatch) => (Verdict::Refused, mismatch.to_string()),
                None if basis == Some(Basis::Provision(index)) => chosen("first that takes it"),
                None => skipped(),
            };
            steps.push(step(&format!("queue {}", queue.name), outcome));
        }
        steps.extend(only_if(Basis::Default, "default queue", "no queue is provisioned"));
        Explanation { queue: choice.map(|(queue, _)| queue.into_owned()), steps }
    }
}
