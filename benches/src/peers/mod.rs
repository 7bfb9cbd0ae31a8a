//! Clients of the other servers. Like Headrace's, each pipelines the requests of many tasks and
//! writes those that have gathered in one system call.

pub(crate) mod beanstalkd;
pub(crate) mod nats;
mod pipeline;
mod text;
pub(crate) mod valkey;

pub(crate) use pipeline::Peer;
