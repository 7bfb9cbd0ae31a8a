//! The rules that an engine runs under: routes, provisioned queues, group weights and tuning.
//!
//! A [`Policy`] is immutable and does no I/O. Whoever reads the config file hands it a
//! [`PolicyConfig`].

mod attributes;
mod config;
mod explain;
mod pairs;
mod provision;
mod query;
mod routing;
mod shadow;
#[cfg(test)]
mod tests;
mod tuning;

use std::collections::BTreeMap;
use std::sync::Arc;

use headrace_wire::{Properties, Rate, check_name};

pub use config::{
    GroupConfig, PolicyConfig, PolicyError, QueueConfig, RouteConfig, properties_from_table,
};
pub use explain::{Explanation, Step, Verdict};
pub use query::{Query, QueryError};
pub use routing::Unroutable;
pub use tuning::{EngineConfig, Tuning};

use attributes::{KnownAttributes, NAME, TARGET};
use pairs::PairList;
use provision::Provision;

/// Checked rules. Cheap to clone. The default sends each job to its own queue, or to `default`.
#[derive(Clone, Debug, Default)]
pub struct Policy {
    rules: Arc<Rules>,
    tuning: Tuning,
}

#[derive(Debug, Default)]
struct Rules {
    known_attributes: KnownAttributes,
    routes: Vec<Route>,
    queues: Vec<Provision>,
    queue_indexes: BTreeMap<String, usize>,
    has_depth_limits: bool,
    queue_limits: BTreeMap<String, QueueLimits>,
    weights: BTreeMap<String, u32>,
    warnings: Vec<String>,
}

/// What a queue's config says of how many of its jobs run, and how fast they start.
#[derive(Debug)]
pub(crate) struct QueueLimits {
    pub(crate) max_running: Option<u64>,
    pub(crate) rate: Option<Rate>,
}

#[derive(Debug)]
struct Route {
    query: Query,
    /// `None` stops the search and leaves the job its own queue.
    target: Option<String>,
}

impl Policy {
    /// Checks a config.
    pub fn new(config: PolicyConfig) -> Result<Self, PolicyError> {
        let tuning = config.engine.tuning()?;
        let known_attributes = KnownAttributes::new(config.engine.attributes)
            .map_err(|cause| PolicyError::new("engine", None, "attributes", cause))?;
        let mut rules = Rules { known_attributes, ..Rules::default() };
        for route in config.route {
            rules.add_route(route)?;
        }
        for queue in config.queue {
            rules.add_queue(queue)?;
        }
        for group in config.group {
            rules.add_group(group)?;
        }
        rules.warnings = shadow::warnings(&rules);
        Ok(Self { rules: Arc::new(rules), tuning })
    }

    /// The routes and queues that earlier ones leave no job.
    pub fn warnings(&self) -> &[String] {
        &self.rules.warnings
    }

    /// Whether a worker offers the properties that a queue requires. A queue that is not
    /// provisioned requires none.
    pub fn serves(&self, queue: &str, worker: &Properties) -> bool {
        self.provision(queue).is_none_or(|provision| provision.is_served_by(worker))
    }

    /// The most waiting and pending jobs that a queue may hold.
    pub fn max_depth(&self, queue: &str) -> Option<u64> {
        self.provision(queue)?.max_depth
    }

    #[inline]
    pub(crate) fn has_depth_limits(&self) -> bool {
        self.rules.has_depth_limits
    }

    #[inline]
    pub(crate) fn has_queue_limits(&self) -> bool {
        !self.rules.queue_limits.is_empty()
    }

    pub(crate) fn queue_limits(&self, queue: &str) -> Option<&QueueLimits> {
        self.rules.queue_limits.get(queue)
    }

    /// The queue's depth limit, if holding `depth` jobs would pass it.
    pub(crate) fn passed_depth_limit(&self, queue: &str, depth: u64) -> Option<u64> {
        self.max_depth(queue).filter(|&limit| depth > limit)
    }

    /// How many jobs a group gets in each of its turns. At least 1.
    pub fn group_weight(&self, group: &str) -> u32 {
        self.rules.weights.get(group).copied().unwrap_or(1)
    }

    /// Parses a worker's selector, to be matched against [`selectable`](Self::selectable).
    pub fn selector(&self, text: &str) -> Result<Query, QueryError> {
        Query::parse(text, |attribute| match attribute {
            TARGET => Err("a selector cannot use `target`; route such jobs to a queue and \
                           select that by `name`"
                .into()),
            _ => self.rules.known_attributes.check(attribute),
        })
    }

    /// What a selector sees of a job in `queue`.
    pub fn selectable(&self, queue: &str, attrs: &Properties) -> Properties {
        let own_name = attributes::own_name(&attrs);
        let inherited = self.provision(queue).into_iter().flat_map(|entry| entry.attrs.iter());
        let names = own_name.as_deref().into_iter().chain([queue]).map(|name| (NAME, name));
        attrs.iter().filter(|(key, _)| self.is_visible(key)).chain(inherited).chain(names).collect()
    }

    /// Whether a selector can use an attribute. `target` is left out because nearly every job has
    /// its own, and jobs that look alike to selectors share an index entry.
    #[inline]
    pub(crate) fn is_visible(&self, key: &str) -> bool {
        key != TARGET && self.rules.known_attributes.has(key)
    }

    pub(crate) fn has_attributes_of(&self, other: &Self) -> bool {
        self.rules.known_attributes == other.rules.known_attributes
    }

    /// The engine's time and size settings.
    pub fn tuning(&self) -> &Tuning {
        &self.tuning
    }

    #[cfg(any(test, feature = "fuzzing"))]
    pub(crate) fn with_max_feature_level(mut self, level: u32) -> Self {
        self.tuning.max_feature_level = level;
        self
    }

    /// The same rules with other settings.
    #[must_use]
    pub fn with_tuning(self, tuning: Tuning) -> Self {
        Self { tuning, ..self }
    }

    fn provision(&self, queue: &str) -> Option<&Provision> {
        self.rules.queue_indexes.get(queue).map(|&index| &self.rules.queues[index])
    }
}

impl Rules {
    fn add_route(&mut self, route: RouteConfig) -> Result<(), PolicyError> {
        let index = Some(self.routes.len());
        let query = Query::parse(&route.query, |attribute| self.known_attributes.check(attribute))
            .map_err(|cause| PolicyError::new("route", index, "match", cause))?;
        let target = Some(route.queue).filter(|queue| !queue.is_empty());
        if let Some(target) = &target {
            check_name("the name", target)
                .map_err(|cause| PolicyError::new("route", index, "queue", cause))?;
        }
        self.routes.push(Route { query, target });
        Ok(())
    }

    fn add_queue(&mut self, queue: QueueConfig) -> Result<(), PolicyError> {
        let index = self.queues.len();
        let error = |key, cause: String| PolicyError::new("queue", Some(index), key, cause);
        check_name("the name", &queue.name).map_err(|cause| error("name", cause.message))?;
        for (key, _) in queue.attrs.iter() {
            self.known_attributes.check(key).map_err(|cause| error("attrs", cause))?;
        }
        if self.queue_indexes.insert(queue.name.clone(), index).is_some() {
            return Err(error("name", format!("`{}` is declared twice", queue.name)));
        }
        if queue.max_running == Some(0) {
            return Err(error(
                "max_running",
                "must be at least 1; pause a queue to stop it".into(),
            ));
        }
        let read_rate = |text: &String| {
            let rate = format!("queue={text}").parse::<Rate>().ok().filter(|it| it.key == "queue");
            rate.ok_or_else(|| {
                error("rate", "write 1 to 1000000 jobs and a span, such as 100/1m".into())
            })
        };
        let (max_running, rate) =
            (queue.max_running, queue.rate.as_ref().map(read_rate).transpose()?);
        if max_running.is_some() || rate.is_some() {
            self.queue_limits.insert(queue.name.clone(), QueueLimits { max_running, rate });
        }
        self.has_depth_limits |= queue.max_depth.is_some();
        self.queues.push(Provision::new(queue));
        Ok(())
    }

    fn add_group(&mut self, group: GroupConfig) -> Result<(), PolicyError> {
        let index = Some(self.weights.len());
        let error = |key, cause: String| PolicyError::new("group", index, key, cause);
        if !group.name.is_empty() {
            check_name("the name", &group.name).map_err(|cause| error("name", cause.message))?;
        }
        if group.weight == 0 {
            return Err(error("weight", "must be at least 1".into()));
        }
        match self.weights.insert(group.name.clone(), group.weight) {
            Some(_) => Err(error("name", format!("`{}` is declared twice", group.name))),
            None => Ok(()),
        }
    }

    fn is_route_target(&self, queue: &str) -> bool {
        self.routes.iter().any(|route| route.target.as_deref() == Some(queue))
    }
}
