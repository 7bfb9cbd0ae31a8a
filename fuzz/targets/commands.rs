//! Commands and faults, against the simulator's model.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| headrace_engine::fuzzing::commands(input));
