//! moon, which uses only the cache.

use crate::Project;
use crate::harness::run;

/// Its output differs at each run, which shows whether a result came from the cache. The large
/// file goes by ByteStream, and the small one in a batch.
const TASKS: &str = r#"
tasks:
  build:
    script: "mkdir -p dist; cat in.txt /proc/sys/kernel/random/uuid >dist/small; seq 1000000 >dist/large"
    inputs: [in.txt]
    outputs: [dist]
"#;

/// Builds from clean, and gives the small output.
fn build(project: &Project) -> String {
    project.forget(&[".moon/cache", "app/dist"]);
    let mut moon = project.tool("moon/node_modules/.bin/moon");
    moon.env("PROTO_OFFLINE", "1").env("MOON_TOOLCHAIN_FORCE_GLOBALS", "true");
    run(moon.args(["run", "app:build"]), "").exits(0);
    let numbers = project.read("app/dist/large");
    assert!(numbers.lines().map(|line| line.parse::<u32>().unwrap()).eq(1..=1_000_000));
    project.read("app/dist/small")
}

fn build_through_the_cache(compression: &str) {
    let project = Project::new();
    let remote =
        format!("{{ host: '{}', cache: {{ compression: {compression} }} }}", project.url());
    let settings = format!("projects: [app]\ntelemetry: false\nremote: {remote}\n");
    project.write(".moon/workspace.yml", &settings);
    project.write(".gitignore", ".moon/cache\ndist\n");
    project.write("app/moon.yml", TASKS);
    project.write("app/in.txt", "first\n");
    let commit = "git init -q -b master && git add . && \
                  git -c user.name=test -c user.email=test@localhost commit -q -m Begin";
    run(project.command("sh").args(["-c", commit]), "").exits(0);

    let first = build(&project);
    assert!(first.starts_with("first\n"), "{first}");
    assert_eq!(project.cache_hits(), 0);
    assert!(project.metric("store_used_bytes") > project.read("app/dist/large").len() as u64);
    assert_eq!(build(&project), first);
    assert_eq!(project.cache_hits(), 1);

    project.write("app/in.txt", "second\n");
    assert!(build(&project).starts_with("second\n"));
    assert_eq!((project.cache_hits(), project.metric("gateway_executions_total")), (1, 0));
}

#[test]
fn moon_restores_outputs_from_the_cache() {
    build_through_the_cache("none");
}

#[test]
fn moon_restores_outputs_from_the_cache_with_zstd() {
    build_through_the_cache("zstd");
}
