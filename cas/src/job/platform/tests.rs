use std::time::Duration;

use super::*;

fn read(line: &str) -> Platform {
    Platform::read(line.split(' ').map(|pair| pair.split_once('=').unwrap()))
}

fn settings(line: &str) -> Settings {
    let platform = read(line);
    assert!(platform.malformed.is_empty(), "{:?}", platform.malformed);
    platform.settings
}

fn job(line: &str) -> JobSpec {
    let mut job = JobSpec::default();
    read(line).describe(&mut job, "ants");
    job
}

#[test]
fn sizes_are_read_with_their_units() {
    for (line, cpu_millis, memory_bytes) in [
        ("EstimatedCPU=2 EstimatedMemory=4GB", 2000, 4 << 30),
        ("estimatedcpu=1.1 EstimatedMemory=1e9", 1100, 1_000_000_000),
        ("EstimatedCPU=4000m EstimatedMemory=1.5gi", 4000, 3 << 29),
        ("resources:cpu=0.5 resources:memory=512", 500, 512 << 20),
        ("resources:memory=1073741824", 0, 1 << 30),
        ("EstimatedComputeUnits=2", 2000, 5_000_000_000),
        ("EstimatedComputeUnits=2 EstimatedMemory=1M", 2000, 1 << 20),
    ] {
        let size = settings(line).size();
        assert_eq!((size.cpu_millis, size.memory_bytes), (cpu_millis, memory_bytes), "{line}");
    }
    let limits = settings("max-cores=0.25 max-cores=0 max-cores=3 max-mem=64MB");
    assert_eq!((limits.max_millicores, limits.max_memory_bytes), (Some(250), Some(64 << 20)));
    assert_eq!(
        job("min-cores=1.5 min-mem=1KB max-mem= cores=02 resources:gpu=0.5").properties.to_string(),
        "cores=02 min-cores=2 min-mem=1024 resources:gpu=1"
    );
}

#[test]
fn durations_are_read_as_go_writes_them() {
    for (text, ms) in [("0", 0), ("15m", 900_000), ("1h30m", 5_400_000), ("1.5s", 1500)] {
        let grace = settings(&format!("termination-grace-period={text}")).kill_grace;
        assert_eq!(grace, Some(Duration::from_millis(ms)), "{text}");
    }
}

#[test]
fn a_malformed_value_is_named_unless_it_is_secret() {
    for line in [
        "EstimatedCPU=-1",
        "EstimatedCPU=NaN",
        "EstimatedMemory=4XB",
        "EstimatedMemory=1e99",
        "max-cores=many",
        "default-timeout=15",
        "default-timeout=1s0",
        "recycle-runner=perhaps",
        "persistentWorkerProtocol=xml",
        "network=bridge",
        "unixUID=root",
        "dockerChrootPath=sub",
        "container-image=ubuntu",
        "container-image=docker://",
        "container-image=docker://Ubuntu",
        "container-image=docker://a/../b",
        "container-image=docker://a@sha256:12",
        "container-image=docker://a container-image=docker://b",
    ] {
        let (name, value) = line.rsplit(' ').next().unwrap().split_once('=').unwrap();
        let said = read(line).malformed.first().expect(line).to_string();
        assert!(said.contains(&format!("{name}={value:?}")), "{said}");
    }
    for name in ["env-overrides", "env-vars", "env-overrides-base64", "container-registry-password"]
    {
        let platform = read(&format!("{name}=hunter2"));
        assert!(platform.malformed[0].to_string().contains(name));
        assert!(!format!("{platform:?}").contains("hunter2"));
    }
}

#[test]
fn the_network_properties_outrank_each_other() {
    for (line, network, needs_table) in [
        ("network=external", Some(true), false),
        ("network=on dockerNetwork=off", Some(true), false),
        ("network=off dockerNetwork=bridge", Some(false), true),
        ("network=on block-network=true", Some(false), true),
        ("block-network=false", Some(true), false),
        ("block-network=false network=off", Some(false), false),
        ("network=", None, false),
    ] {
        let settings = settings(line);
        assert_eq!((settings.network(), settings.needs_table()), (network, needs_table), "{line}");
    }
}

#[test]
fn variables_come_in_every_form_and_a_job_gets_none_of_them() {
    let line = r#"env-overrides=A=1,B=x=y env-overrides-base64=Qz0xLDI= env-vars={"D":"4"} env-var:E= Secret-Env-Overrides=A=5"#;
    let variables: Properties = settings(line).environment().clone().into_iter().collect();
    assert_eq!(variables.to_string(), "A=5 B=x=y C=1,2 D=4 E=");
    let job = job(line);
    assert!(job.properties.iter().all(|(_, value)| value == HIDDEN || value.is_empty()));
    assert_eq!(job.attrs.get(matching::NEEDS), Some("headrace.platform=2"));
    assert_eq!(job.attrs.get(matching::TENANT), Some("ants"));
}

#[test]
fn an_executor_takes_values_from_the_action_and_not_from_the_job() {
    let own = [(IMAGE, "docker://own"), ("env-var:A", "1"), ("max-cores", "1")];
    let forged: Properties =
        [(IMAGE, "docker://forged"), ("env-var:A", "2"), ("env-var:B", "3")].into_iter().collect();
    let settings = Platform::of_job(own, &forged, |_| false).settings;
    assert_eq!((settings.image.as_deref(), settings.max_millicores), (Some("docker://own"), None));
    assert_eq!(Vec::from_iter(settings.environment().values()), ["1"]);
    assert_eq!(Platform::of_job(own, &forged, |name| name == IMAGE).settings.image, None);
}

#[test]
fn no_value_panics_and_no_secret_shows() {
    const PIECES: &str =
        "0|1|9|18446744073709551615|.|e|E|-|+|m|h|s|µ|GB|é|=|,| |\0|\"|{|}|:|/|@|docker://|sha256:";
    let (pieces, mut rng) = (Vec::from_iter(PIECES.split('|')), fastrand::Rng::with_seed(1));
    for row in TABLE.iter().cycle().take(50_000) {
        let mut value: String =
            (0..rng.usize(..7)).map(|_| rng.choice(&pieces).unwrap().to_owned()).collect();
        if row.class == Class::Secret {
            value.insert_str(value.floor_char_boundary(rng.usize(..=value.len())), "hunter2");
        }
        let (platform, mut job) = (Platform::read([(row.name, &*value)]), JobSpec::default());
        platform.describe(&mut job, "");
        job.validate().unwrap();
        assert!(!format!("{platform:?} {job:?}").contains("hunter2"), "{}={value:?}", row.name);
    }
}
