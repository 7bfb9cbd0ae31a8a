//! This machine.

/// The host's name, from which workers get their default names.
pub(crate) fn name() -> String {
    rustix::system::uname().nodename().to_string_lossy().into_owned()
}

/// What a client writes to reach a listener of this machine.
pub(crate) fn reachable(bound: std::net::SocketAddr) -> String {
    if bound.ip().is_unspecified() {
        format!("{}:{}", name(), bound.port())
    } else {
        bound.to_string()
    }
}
