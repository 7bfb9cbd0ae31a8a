//! Gradle, on the HTTP cache.

use crate::harness::{CacheFarm, Finished, Machine, Storage, in_repository, run};

/// The output differs at each run, which shows whether it came from the cache.
const BUILD: &str = r#"
task random {
    def output = file('build/random')
    outputs.file(output)
    outputs.cacheIf { true }
    doLast {
        def bytes = new byte[1 << 20]
        new Random().nextBytes(bytes)
        output.bytes = bytes
    }
}
"#;

fn build(machine: &Machine, pushes: bool) -> Finished {
    let (url, token) = (machine.url("/cache/gradle/"), &machine.token);
    let settings = format!(
        "rootProject.name = 'example'
        buildCache {{
            remote(HttpBuildCache) {{
                url = '{url}'
                allowInsecureProtocol = true
                push = {pushes}
                credentials {{ username = 'gradle'; password = '{token}' }}
            }}
        }}"
    );
    machine.write("settings.gradle", &settings);
    machine.write("build.gradle", BUILD);
    let prefix = in_repository("target/tools/gradle");
    assert!(prefix.exists(), "{} is missing; .ci/full installs it", prefix.display());
    let mut gradle = machine.command("sh");
    gradle.arg(prefix.join("bin/gradle")).env("JAVA_HOME", prefix.join("lib/jvm"));
    gradle.args(["--no-daemon", "--build-cache", "--console=plain", "random"]);
    let built = run(gradle.env("GRADLE_USER_HOME", machine.home.join("user")), "").exits(0);
    assert!(!format!("{built:?}").contains("remote build cache"), "{built:#?}");
    built
}

fn build_on_two_machines(storage: Storage) {
    crate::leave_the_network();
    let farm = CacheFarm::start(storage);
    let (writer, reader) = (farm.writer(), farm.reader());
    assert!(!build(&writer, true).stdout.contains("FROM-CACHE"));
    let restored = build(&reader, false);
    assert!(restored.stdout.contains(":random FROM-CACHE"), "{restored:#?}");
    assert!(reader.read("build/random") == writer.read("build/random"));
    assert_eq!(reader.hits("value"), 1);
}

#[test]
fn gradle_gets_a_hit_from_a_disk() {
    build_on_two_machines(Storage::Disk);
}

#[test]
fn gradle_gets_a_hit_from_s3() {
    build_on_two_machines(Storage::S3);
}
