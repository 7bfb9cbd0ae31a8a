//! Tokens and TLS, from the text of a config file on.

mod tls;
mod tokens;

use std::path::Path;

use headrace_access::AccessConfig;

fn config(text: &str, folder: &Path) -> AccessConfig {
    let mut config: AccessConfig = toml::from_str(text).unwrap();
    config.folder = folder.into();
    config
}
