//! The executor as a component of a server process.

use clap::Args;
use headrace_cas::Cas;
use headrace_client::Options;
use headrace_executor::{Config, Dispatch, Executor};

use super::process::ServerProcess;
use crate::error::CliResult;
use crate::input::{pair, resource};

const EXECUTOR: &str = "Executor (each overrides the config's [executor] table)";

#[derive(Args)]
pub(super) struct ExecutorFlags {
    /// How many actions run at once [default: one for each core]
    #[arg(long, env = "HEADRACE_SLOTS", value_name = "N", help_heading = EXECUTOR)]
    slots: Option<u32>,
    /// The worker's name [default: from the host's name]
    #[arg(long, env = "HEADRACE_NAME", help_heading = EXECUTOR)]
    name: Option<String>,
    /// A queue to take from; repeatable [default: each whose required properties it offers]
    #[arg(long, value_name = "Q", help_heading = EXECUTOR)]
    queue: Vec<String>,
    /// Take only actions that match this query, such as 'mnemonic=CppCompile'
    #[arg(long, value_name = "QUERY", help_heading = EXECUTOR)]
    selector: Option<String>,
    /// Something that it offers, beside what it detects; repeatable
    #[arg(long, value_name = "K=V", value_parser = pair, help_heading = EXECUTOR)]
    property: Vec<(String, String)>,
    /// How many it has of what actions ask for as resource:NAME; repeatable
    #[arg(long, value_name = "NAME=N", value_parser = resource, help_heading = EXECUTOR)]
    resource: Vec<(String, u64)>,
    /// Also take actions with properties that it does not mention
    #[arg(long, help_heading = EXECUTOR)]
    allow_unmatched: bool,
    /// pull asks for an action when a slot is free; probe prefetches offered ones [default: pull]
    #[arg(long, env = "HEADRACE_DISPATCH", value_name = "MODE", help_heading = EXECUTOR)]
    dispatch: Option<Dispatch>,
}

impl ExecutorFlags {
    fn apply_to(self, mut config: Config) -> Config {
        config.slots = self.slots.or(config.slots);
        config.name = self.name.or(config.name);
        if !self.queue.is_empty() {
            config.queues = self.queue;
        }
        config.selector = self.selector.unwrap_or(config.selector);
        self.property.iter().for_each(|(key, _)| config.properties.remove(key));
        self.property.into_iter().for_each(|(key, value)| config.properties.insert(key, value));
        config.resources.extend(self.resource);
        config.allow_unmatched |= self.allow_unmatched;
        config.dispatch = self.dispatch.unwrap_or(config.dispatch);
        config
    }
}

pub(super) async fn start(
    process: &mut ServerProcess,
    flags: ExecutorFlags,
    engine: Options,
    cas: Cas,
) -> CliResult {
    process.connection = Some(engine.clone());
    let data = &process.flags.data;
    let mut config = flags.apply_to(process.config.executor.clone());
    // Actions must not see an engine or a store that shares the folder, nor any secret.
    config.hide.push(data.clone());
    config.hide.extend(process.config.access.private_files());
    config.hide.extend(process.flags.config.path.clone().filter(|path| path.is_file()));
    let s3 = process.config.gateway.s3.iter();
    config.hide.extend(s3.flat_map(|s3| s3.private_files()).map(Into::into));
    let executor =
        Executor::start(data.join("executor"), config, engine.connect_lazy()?, cas).await?;

    let name = executor.spec().name.clone();
    let isolation = if executor.is_isolated() { "isolated" } else { "not isolated" };
    let line = format!("executor {name} runs {} at once, {isolation}", executor.slots());
    process.components.executor = Some(executor.meter());
    process.add_startup_info("executor", name, line);
    process.add(|stop| async { Ok(executor.run(stop).await?) });
    Ok(())
}
