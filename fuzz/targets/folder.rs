//! Recovery from damaged files.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| headrace_engine::fuzzing::damaged_folder(input));
