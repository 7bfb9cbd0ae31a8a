//! Platform properties. Each line is one, as `NAME=VALUE`.
#![no_main]

use headrace_cas::job::platform::{Class, HIDDEN, Platform, TABLE};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Ok(text) = str::from_utf8(input) else { return };
    let platform = Platform::read(text.lines().filter_map(|line| line.split_once('=')));
    let mut job = Default::default();
    platform.describe(&mut job, "");
    for row in TABLE.iter().filter(|row| row.class == Class::Secret) {
        assert!(job.properties.values(row.name).all(|value| value == HIDDEN || value.is_empty()));
        assert!(platform.malformed.iter().all(|it| it.name != row.name || it.value.is_none()));
    }
    for malformed in &platform.malformed {
        assert!(malformed.to_string().len() < 4096, "it must fit a header");
    }
    if platform.malformed.is_empty() {
        let whole =
            ["cores", "min-cores", "min-mem", "max-mem"].map(|key| job.properties.values(key));
        assert!(whole.into_iter().flatten().all(|value| value.parse::<u64>().is_ok()));
    }
});
