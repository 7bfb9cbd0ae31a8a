//! The HTTP cache's paths and basic authentication. The parsers are compiled in, which spares
//! building the whole HTTP server.
#![no_main]

#[path = "../../http/src/cache/basic.rs"]
mod basic;
#[path = "../../http/src/cache/path.rs"]
mod path;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use path::Target;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Ok(text) = str::from_utf8(input) else { return };
    for password in basic::password(text).as_deref().into_iter().chain([text]) {
        let header = format!("Basic {}", STANDARD.encode(format!("user:{password}")));
        assert_eq!(basic::password(&header).as_deref(), Some(password));
    }
    let Ok(target) = Target::parse(text) else { return };
    let printed = match &target {
        Target::Result(action) => format!("cache/ac/{}", action.hex()),
        Target::Blob(blob) => format!("cache/cas/{}", blob.hex()),
        Target::Value(key) => {
            // A zero byte parts the key from its tenant.
            assert!(!key.starts_with("ac/") && !key.starts_with("cas/") && !key.contains('\0'));
            format!("cache/{key}")
        }
        Target::Folder => return,
    };
    assert_eq!(Target::parse(&printed), Ok(target));
});
