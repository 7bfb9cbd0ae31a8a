//! Requests of the Remote Asset API, and the lists that say what a gateway may download.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    if let Ok(text) = str::from_utf8(input) {
        headrace_gateway::fuzzing::asset_request(text);
    }
});
