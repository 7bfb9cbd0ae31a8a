//! An action's platform properties, which gateway and executor read by the same [`TABLE`].
//!
//! Every property stays on the job under its own name, a secret one without its value, so queues
//! and executors can match on any of them. What the table adds to that goes in the job's
//! [attributes](headrace_wire::matching).

mod settings;
mod table;
#[cfg(test)]
mod tests;
mod values;

use std::fmt;

pub use headrace_wire::matching;
use headrace_wire::{JobSpec, Properties};

pub use self::settings::{Settings, WorkerProtocol};
use self::table::Matching;
pub use self::table::{
    BLOCK_NETWORK, CHROOT, Class, DOCKER_NETWORK, IMAGE, MAX_MEMORY, NETWORK, POLICY, Row, TABLE,
    WRAPPER,
};
use crate::proto::reapi;

/// Offered by every executor that reads this table, and needed by a job that an older one would
/// get wrong.
pub const READS_TABLE: (&str, &str) = ("headrace.platform", "2");
/// Another value of that key, from an executor whose `container-image=*` means that it pulls them.
pub const PULLS_IMAGES: &str = "images";
/// What a job has in place of a secret value.
pub const HIDDEN: &str = "(secret)";
/// An executor takes these from the job, as the first release did, and all else from the action.
const READ_FROM_JOB: [&str; 4] = [NETWORK, DOCKER_NETWORK, MAX_MEMORY, WRAPPER];

/// The properties of one action, read.
#[derive(Debug, Default)]
pub struct Platform {
    pub settings: Settings,
    /// The properties that could not be read. They set nothing, and can only select an executor.
    pub malformed: Vec<Malformed>,
    /// As the job has them.
    properties: Vec<(String, String, Matching)>,
}

/// A property whose value has no meaning in the table.
#[derive(Debug)]
pub struct Malformed {
    pub name: String,
    /// `None` if it is secret.
    pub value: Option<String>,
    expected: &'static str,
}

impl fmt::Display for Malformed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let short = |text: &str| text[..text.floor_char_boundary(200)].escape_debug().to_string();
        write!(f, "the platform property {}", short(&self.name))?;
        if let Some(value) = &self.value {
            write!(f, "=\"{}\"", short(value))?;
        }
        write!(f, " is malformed: expected {}", self.expected)
    }
}

/// The action's properties, or the command's if it has none.
pub fn properties_of<'a>(
    action: &'a reapi::Action,
    command: &'a reapi::Command,
) -> impl Iterator<Item = (&'a str, &'a str)> + Clone {
    #[expect(deprecated, reason = "Buck2 and old Bazel fill only the command's platform")]
    let platforms = [&action.platform, &command.platform];
    let platform = platforms.into_iter().flatten().find(|it| !it.properties.is_empty());
    platform.into_iter().flat_map(|it| &it.properties).map(|it| (&*it.name, &*it.value))
}

/// Whether the blob that holds this platform must stay out of a job.
pub fn has_secret(platform: Option<&reapi::Platform>) -> bool {
    let mut rows = platform.iter().flat_map(|it| &it.properties).map(|it| table::find(&it.name));
    rows.any(|row| row.is_some_and(|(row, _)| row.class == Class::Secret))
}

impl Platform {
    /// Reads properties, each a name and a value.
    pub fn read<'a>(properties: impl IntoIterator<Item = (&'a str, &'a str)>) -> Self {
        let mut platform = Self::default();
        properties.into_iter().for_each(|(name, value)| platform.add(name, value));
        let Settings { secrets, image, inputs_as_root, .. } = &platform.settings;
        if secrets.username.is_some() != secrets.password.is_some() {
            let given = if secrets.username.is_some() { "username" } else { "password" };
            let (name, expected) =
                (format!("container-registry-{given}"), "both a user name and a password");
            platform.malformed.push(Malformed { name, value: None, expected });
        }
        // Siso names an image beside the root that it brings, which has the last word.
        if *inputs_as_root && image.is_some() {
            platform.settings.image = None;
        }
        platform
    }

    /// What an executor is to honour of an action's properties.
    ///
    /// The values are the action's own, because its result is cached under its digest and any
    /// producer can write a job. The job says only which of them the gateway did not ignore.
    /// `is_label` names those that the executor merely matches on.
    pub fn of_job<'a>(
        of_action: impl IntoIterator<Item = (&'a str, &'a str)>,
        of_job: &'a Properties,
        is_label: impl Fn(&str) -> bool,
    ) -> Self {
        let kept = |name| of_job.get(name).is_some() && !READ_FROM_JOB.contains(&name);
        let own = of_action.into_iter().filter(|(name, _)| kept(*name) && !is_label(name));
        Self::read(own.chain(of_job.iter().filter(|(name, _)| READ_FROM_JOB.contains(name))))
    }

    /// Reads one more property.
    pub fn add(&mut self, name: &str, value: &str) {
        let Some((row, rest)) = table::find(name) else {
            return self.properties.push((name.into(), value.into(), Matching::Usual));
        };
        let secret = row.class == Class::Secret;
        // A build file cannot take away a property that it inherits, so it gives an empty value.
        let unset = value.is_empty() && !(secret && row.name.ends_with(':'));
        let read = if unset {
            Ok(Matching::Optional)
        } else {
            (row.read)(&mut self.settings, rest, value)
        };
        let matching = read.unwrap_or_else(|expected| {
            let value = (!secret).then(|| value.into());
            self.malformed.push(Malformed { name: name.into(), value, expected });
            Matching::Usual
        });
        let value = match &matching {
            _ if secret && !value.is_empty() => HIDDEN,
            Matching::Rewritten(value) => value,
            _ => value,
        };
        // The engine takes no empty size.
        if !(unset && ["cores", "min-cores", "min-mem", MAX_MEMORY].contains(&name)) {
            self.properties.push((name.into(), value.into(), matching.clone()));
        }
    }

    /// Tells the engine which executors may have the job, and what it reserves there. `tenant` is
    /// the group of the token that submits it.
    pub fn describe(&self, job: &mut JobSpec, tenant: &str) {
        for (name, value, how) in &self.properties {
            job.properties.insert(name, value);
            match how {
                Matching::Optional => job.attrs.insert(matching::OPTIONAL, name),
                Matching::Memory => {
                    job.attrs.insert(matching::OPTIONAL, name);
                    job.attrs.insert(matching::SIZED_BY, name);
                }
                Matching::Offered => job.attrs.insert(matching::OFFERED, name),
                Matching::Usual | Matching::Rewritten(_) => {}
            }
        }
        if self.needs_table() {
            job.attrs.insert(matching::NEEDS, format!("{}={}", READS_TABLE.0, READS_TABLE.1));
        }
        let size = self.settings.size();
        for (key, amount) in
            [(matching::CPU_MILLIS, size.cpu_millis), (matching::MEMORY_BYTES, size.memory_bytes)]
        {
            if amount > 0 {
                job.attrs.insert(key, amount.to_string());
            }
        }
        if self.settings.has_tenant() {
            job.attrs.insert(matching::TENANT, tenant);
        }
    }

    /// Whether only an executor that offers [`READS_TABLE`] may run the action.
    pub fn needs_table(&self) -> bool {
        self.settings.needs_table()
    }
}
