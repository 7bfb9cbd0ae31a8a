//! This machine.

/// The host's name, from which workers get their default names.
pub(crate) fn name() -> String {
    rustix::system::uname().nodename().to_string_lossy().into_owned()
}
