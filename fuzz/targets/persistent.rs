//! The replies of persistent workers, and the flag files from which their requests are made.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    headrace_executor::fuzzing::reply(input);
    headrace_executor::fuzzing::flag_files(&String::from_utf8_lossy(input));
});
