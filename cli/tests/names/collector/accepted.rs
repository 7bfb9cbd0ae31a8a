//! The keys of config, workflow and job files. Refusing an unknown key lists the known ones.

use std::path::Path;

use super::Names;
use crate::harness::Farm;

pub(super) const UNKNOWN: &str = "zzz";

/// The names in an error such as "unknown field `zzz`, expected `match` or `queue`".
pub(super) fn expected(error: &str) -> impl Iterator<Item = &str> {
    let list = error.split_once(&format!("`{UNKNOWN}`, expected")).unwrap_or_default().1;
    list.lines().next().unwrap_or_default().split('`').skip(1).step_by(2)
}

pub(super) fn collect(binary: &Path) -> Names {
    let (farm, mut names) = (Farm::start(binary, "engine", ""), Names::default());
    let mut ask = |place: &str, command: &str, file: &str| {
        farm.write("file", file.replace('?', UNKNOWN));
        for name in expected(&farm.run(&format!("{command} file")).stderr) {
            names.add(format!("{place}{name}"), None::<&str>);
        }
    };
    ask("config ", "config check", "? = 1");
    for table in "[engine] [[route]] [[queue]] [[group]] [[token]] [tls] [gateway] [gateway.s3] \
                  [executor]"
        .split(' ')
    {
        ask(&format!("config {table} "), "config check", &format!("{table}\n? = 1"));
    }
    for (table, key, value) in [
        ("[executor]", "dispatch", "'?'"),
        ("[executor]", "isolation", "'?'"),
        ("[[token]]", "roles", "['?']"),
    ] {
        ask(&format!("config {table} {key}="), "config check", &format!("{table}\n{key}={value}"));
    }
    ask("workflow-file ", "workflow check", "?: 1");
    ask("workflow-file workflow[].", "workflow check", "workflow: [{?: 1}]");
    ask("workflow-file jobs.*.", "workflow check", "jobs: {a: {?: 1}}");
    ask("job-file ", "enqueue --file", r#"{"?": 1}"#);

    // These files use the keys, and so hold each to the type of its value.
    for (name, command, file) in [
        ("config", "config check", include_str!("every-key.toml")),
        ("workflow-file", "workflow check", include_str!("every-key.yaml")),
    ] {
        farm.write("file", file);
        let accepted = farm.run(&format!("{command} file")).status == Some(0);
        names.add(format!("{name} with every key"), accepted.then_some("accepted"));
    }
    names
}
