//! Pants, with remote execution and with the cache alone.

use crate::Project;
use crate::harness::run;

/// Its output differs at each run, which shows whether a result came from the cache. Pants races
/// the cache against a local run, and the pause lets the cache win.
const BUILD: &str = r#"
file(name="in", source="in.txt")
shell_command(
    name="gen",
    command="/bin/sleep 3; /bin/cat in.txt /proc/sys/kernel/random/uuid >out.txt",
    execution_dependencies=[":in"],
    output_files=["out.txt"],
)
"#;

fn project(remote_execution: bool) -> Project {
    let project = Project::new();
    let url = project.url();
    let settings = format!(
        "[GLOBAL]\n\
         backend_packages = ['pants.backend.shell']\n\
         pantsd = false\n\
         local_cache = false\n\
         remote_store_address = '{url}'\n\
         remote_execution_address = '{url}'\n\
         remote_cache_read = true\n\
         remote_cache_write = true\n\
         remote_execution = {remote_execution}\n\
         [anonymous-telemetry]\n\
         enabled = false\n"
    );
    project.write("pants.toml", &settings);
    project.write("src/BUILD", BUILD);
    project.write("src/in.txt", "first\n");
    project
}

/// Builds from clean, and gives the output.
fn build(project: &Project) -> String {
    project.forget(&["dist", ".pants.d"]);
    let mut pants = project.tool("pants/bin/pants");
    run(pants.args(["export-codegen", "src:gen"]).env("NO_SCIE_WARNING", "1"), "").exits(0);
    project.read("dist/codegen/src/out.txt")
}

#[test]
fn pants_runs_a_command_on_an_executor_and_then_finds_it_in_the_cache() {
    let project = project(true);
    let first = build(&project);
    assert!(first.starts_with("first\n"), "{first}");
    let jobs = project.farm.run("list").exits(0).lines();
    assert!(!jobs.is_empty() && jobs.iter().all(|job| job["state"] == "completed"), "{jobs:#?}");
    let succeeded = project.metric("gateway_execution_results_total{result=\"succeeded\"}");
    assert_eq!((succeeded, project.cache_hits()), (jobs.len() as u64, 0));
    // Pants also runs its searches for programs remotely, and those take no time.
    assert!(project.metric("executor_attempt_seconds_total") >= 3);

    assert_eq!(build(&project), first);
    assert_eq!(project.cache_hits(), 1);
}

#[test]
fn pants_caches_what_it_ran_locally() {
    let project = project(false);
    let first = build(&project);
    assert_eq!(project.cache_hits(), 0);
    assert_eq!(build(&project), first);
    assert_eq!(project.cache_hits(), 1);

    project.write("src/in.txt", "second\n");
    assert!(build(&project).starts_with("second\n"));
    assert_eq!((project.cache_hits(), project.metric("gateway_executions_total")), (1, 0));
}
