//! Recovery from records that are damaged behind sound checksums.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| headrace_engine::fuzzing::damaged_records(input));
