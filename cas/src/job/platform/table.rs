//! Every platform property that has a meaning of its own. Any other selects an executor.

use self::Class::{Configure, Salt, Secret, Select};
use self::Matching::{Memory, Offered, Optional, Rewritten, Usual};
use super::values::{self, Parsed, Variables};
use super::{Settings, WorkerProtocol};

/// What a property is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    /// It chooses an executor.
    Select,
    /// It says how the action runs.
    Configure,
    /// It only changes the action's digest.
    Salt,
    /// It configures the action, and its value stays out of the job.
    Secret,
}

/// What an executor must offer to be given an action with some value of a property.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Matching {
    /// That value, by the engine's usual rules.
    Usual,
    /// The engine's usual rules, for the value in this form.
    Rewritten(String),
    /// Nothing. An executor that does offer the property is still matched on it.
    Optional,
    /// The memory that it states, or else the property itself.
    Memory,
    /// That value, even with `allow_unmatched`: to ignore it would change the result.
    Offered,
}

/// Takes the settings so far, the part of the name after a row's prefix, and the value.
type Reader = fn(&mut Settings, &str, &str) -> Parsed<Matching>;

/// One property, or with a name that ends in a colon, all that start with it.
#[derive(Debug)]
pub struct Row {
    pub name: &'static str,
    pub class: Class,
    /// Executors and the engine compare names exactly, so only one that they need not know can be
    /// written in any case.
    any_case: bool,
    pub(super) read: Reader,
}

const fn exact(name: &'static str, class: Class, read: Reader) -> Row {
    Row { name, class, any_case: false, read }
}

const fn any_case(name: &'static str, class: Class, read: Reader) -> Row {
    Row { name, class, any_case: true, read }
}

const fn label(name: &'static str) -> Row {
    exact(name, Select, |_, _, _| Ok(Usual))
}

pub const IMAGE: &str = "container-image";
pub const CHROOT: &str = "dockerChrootPath";
pub const POLICY: &str = "execution-policy";
pub const WRAPPER: &str = "process-wrapper";
pub const MAX_MEMORY: &str = "max-mem";
pub const NETWORK: &str = "network";
pub const DOCKER_NETWORK: &str = "dockerNetwork";
pub const BLOCK_NETWORK: &str = "block-network";

/// BuildBuddy's compute unit is one core and this much memory.
const UNIT_MEMORY_BYTES: u64 = 2_500_000_000;

/// The first row that fits a name applies.
pub const TABLE: &[Row] = &[
    exact("OSFamily", Select, |_, _, value| Ok(Rewritten(value.to_lowercase()))),
    label("ISA"),
    label("Arch"),
    exact("Pool", Select, |_, _, value| Ok(usual_unless(value.eq_ignore_ascii_case("default")))),
    label("choose-queue"),
    label("gceMachineType"),
    any_case("use-self-hosted-executors", Salt, flag),
    label("workload-isolation-type"),
    label("dockerUser"),
    exact("dockerRunAsRoot", Select, |_, _, value| Ok(usual_unless(!values::boolean(value)?))),
    exact("unixUID", Select, id),
    exact("unixGID", Select, id),
    label("chrootRootDigest"),
    label("remoteApisSocketPath"),
    label("JDK_SYMLINK"),
    label("InputRootAbsolutePath"),
    // Sizes
    exact("cores", Select, whole_cores),
    exact("min-cores", Select, whole_cores),
    exact("max-cores", Configure, |settings, _, value| {
        lower(&mut settings.max_millicores, values::cores(value)?);
        Ok(Usual)
    }),
    exact("min-mem", Select, |_, _, value| Ok(whole(value, values::bytes(value)?))),
    exact(MAX_MEMORY, Configure, |settings, _, value| {
        let bytes = values::bytes(value)?;
        lower(&mut settings.max_memory_bytes, bytes);
        Ok(whole(value, bytes))
    }),
    any_case("EstimatedCPU", Configure, cpu_estimate),
    any_case("resources:cpu", Configure, cpu_estimate),
    any_case("EstimatedMemory", Configure, |settings, _, value| {
        raise(&mut settings.estimate.memory_bytes, values::bytes(value)?);
        Ok(Memory)
    }),
    any_case("resources:memory", Configure, |settings, _, value| {
        raise(&mut settings.estimate.memory_bytes, values::bytes_or_megabytes(value)?);
        Ok(Memory)
    }),
    any_case("EstimatedComputeUnits", Configure, |settings, _, value| {
        let (millis, units) = (values::thousandths(value)?, &mut settings.compute_units);
        raise(&mut units.cpu_millis, millis);
        raise(&mut units.memory_bytes, millis.saturating_mul(UNIT_MEMORY_BYTES / 1000));
        Ok(Memory)
    }),
    any_case("EstimatedFreeDiskBytes", Salt, |_, _, value| values::bytes(value).map(|_| Optional)),
    exact("resources:", Select, |_, _, value| Ok(whole(value, values::count(value)?))),
    // The command's surroundings
    exact(IMAGE, Configure, |settings, _, value| {
        if value.eq_ignore_ascii_case("none") {
            return Ok(Optional);
        }
        // As in the first release, `allow_unmatched` lets an executor run it on its host.
        once(&mut settings.image, values::image(value)?.into()).map(|_| Usual)
    }),
    exact(CHROOT, Configure, |settings, _, value| {
        (value == ".").then_some(()).ok_or("`.`, the input root")?;
        settings.inputs_as_root = true;
        Ok(Offered)
    }),
    exact(NETWORK, Configure, |settings, _, value| {
        let on = one_of(value, &["on", "external"]).ok_or("on, external or off")?;
        settings.network.network = settings.network.network.max(Some(on));
        Ok(Usual)
    }),
    exact(DOCKER_NETWORK, Configure, |settings, _, value| {
        let on = one_of(value, &["standard", "bridge"]).ok_or("standard, bridge or off")?;
        settings.network.docker = settings.network.docker.max(Some(on));
        Ok(Usual)
    }),
    exact(BLOCK_NETWORK, Configure, |settings, _, value| {
        let blocked = value.parse().or(Err("true or false"))?;
        settings.network.blocked = settings.network.blocked.max(Some(blocked));
        Ok(if blocked { Optional } else { Offered })
    }),
    exact(WRAPPER, Configure, |settings, _, value| {
        settings.wrappers.insert(value.into());
        Ok(Usual)
    }),
    exact(POLICY, Configure, |settings, _, value| {
        settings.wrappers.insert(value.into());
        Ok(Offered)
    }),
    any_case("dockerInit", Salt, flag),
    any_case("default-timeout", Configure, |settings, _, value| {
        once(&mut settings.default_timeout, values::duration(value)?)
    }),
    any_case("termination-grace-period", Configure, |settings, _, value| {
        once(&mut settings.kill_grace, values::duration(value)?)
    }),
    // Reuse
    any_case("persistentWorkerKey", Configure, |settings, _, value| {
        once(&mut settings.worker_key, value.into())
    }),
    any_case("persistentWorkerProtocol", Configure, |settings, _, value| {
        let protocol = match value {
            "proto" | "protobuf" => WorkerProtocol::Proto,
            "json" => WorkerProtocol::Json,
            _ => return Err("proto or json"),
        };
        once(&mut settings.worker_protocol, protocol)
    }),
    any_case("recycle-runner", Configure, reuse),
    any_case("dockerReuse", Configure, reuse),
    any_case("preserve-workspace", Salt, flag),
    any_case("cache-silo-key", Salt, |_, _, _| Ok(Optional)),
    // Secrets
    any_case("env-overrides", Secret, |settings, _, value| {
        set(settings, values::assignments(value))
    }),
    any_case("env-overrides-base64", Secret, |settings, _, value| {
        set(settings, values::base64_assignments(value))
    }),
    any_case("secret-env-overrides", Secret, |settings, _, value| {
        set(settings, values::assignments(value))
    }),
    any_case("secret-env-overrides-base64", Secret, |settings, _, value| {
        set(settings, values::base64_assignments(value))
    }),
    any_case("env-vars", Secret, |settings, _, value| set(settings, values::json_variables(value))),
    any_case("env-var:", Secret, |settings, name, value| {
        set(settings, values::variable(name, value).map(|variable| vec![variable]))
    }),
    any_case("container-registry-username", Secret, |settings, _, value| {
        once(&mut settings.secrets.username, value.into())
    }),
    any_case("container-registry-password", Secret, |settings, _, value| {
        once(&mut settings.secrets.password, value.into())
    }),
];

/// The row of a property, and the rest of its name if the row is a prefix.
pub(super) fn find(name: &str) -> Option<(&'static Row, &str)> {
    TABLE.iter().find_map(|row| {
        let (start, rest) = name.split_at_checked(row.name.len())?;
        let same = start == row.name || (row.any_case && start.eq_ignore_ascii_case(row.name));
        (same && (rest.is_empty() || row.name.ends_with(':'))).then_some((row, rest))
    })
}

fn usual_unless(means_unset: bool) -> Matching {
    if means_unset { Optional } else { Usual }
}

/// A boolean that asks for nothing that an executor does not do anyway, or may leave undone.
fn flag(_: &mut Settings, _: &str, value: &str) -> Parsed<Matching> {
    values::boolean(value).map(|_| Optional)
}

fn id(_: &mut Settings, _: &str, value: &str) -> Parsed<Matching> {
    value.parse::<u32>().map(|_| Usual).or(Err("a numeric id"))
}

/// The engine reads only whole numbers without units.
fn whole(value: &str, amount: u64) -> Matching {
    if value.parse::<u64>().is_ok() { Usual } else { Rewritten(amount.to_string()) }
}

fn whole_cores(_: &mut Settings, _: &str, value: &str) -> Parsed<Matching> {
    Ok(whole(value, values::cores(value)?.div_ceil(1000)))
}

fn cpu_estimate(settings: &mut Settings, _: &str, value: &str) -> Parsed<Matching> {
    raise(&mut settings.estimate.cpu_millis, values::cores(value)?);
    Ok(Optional)
}

fn raise(estimate: &mut u64, amount: u64) {
    *estimate = amount.max(*estimate);
}

/// Zero sets no limit.
fn lower(limit: &mut Option<u64>, amount: u64) {
    *limit = limit.iter().copied().chain((amount > 0).then_some(amount)).min();
}

fn once<T: PartialEq>(setting: &mut Option<T>, value: T) -> Parsed<Matching> {
    if setting.as_ref().is_some_and(|earlier| *earlier != value) {
        return Err("one value, not several");
    }
    *setting = Some(value);
    Ok(Optional)
}

/// Whether the value is one of `on`, if it is that or `off`.
fn one_of(value: &str, on: &[&str]) -> Option<bool> {
    (value == "off" || on.contains(&value)).then_some(value != "off")
}

fn reuse(settings: &mut Settings, _: &str, value: &str) -> Parsed<Matching> {
    settings.forbids_reuse |= !values::boolean(value)?;
    Ok(Optional)
}

fn set(settings: &mut Settings, variables: Parsed<Variables>) -> Parsed<Matching> {
    settings.secrets.environment.extend(variables?);
    Ok(Optional)
}
