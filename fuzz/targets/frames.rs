//! Frames and connection state.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| headrace_engine::fuzzing::frames(input));
