//! Operation names. A name says all that any gateway needs to find its operation.

use std::fmt;

use headrace_cas::job::Stream;
use headrace_cas::{Digest, DigestFunction};
use headrace_client::limits::MAX_NAME_BYTES;
use tonic::Status;

use crate::instance::{self, quoted};

/// `[instance/]operations/subject`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct OperationName {
    pub(super) instance: String,
    pub(super) subject: Subject,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Subject {
    /// `ID`: the job that the request made.
    Job(String),
    /// `TWIN+OWN`: a request that joined a twin. Should the twin be cancelled, the request goes
    /// on as a job of its own.
    Merged { twin: String, own: String },
    /// `function:hash:size`: a request that was answered without a job.
    Action(Digest),
}

impl Subject {
    fn parse(text: &str) -> Option<Self> {
        if let [function, hash, size] = *text.splitn(4, ':').collect::<Vec<_>>() {
            let function = DigestFunction::ALL.iter().find(|each| each.name() == function)?;
            return Digest::parse(*function, hash, size.parse().ok()?).ok().map(Self::Action);
        }
        let id = |id: &str| {
            let valid = (1..=MAX_NAME_BYTES).contains(&id.len()) && !id.contains(char::is_control);
            valid.then(|| id.to_owned())
        };
        Some(match text.split_once('+') {
            Some((twin, own)) => Self::Merged { twin: id(twin)?, own: id(own)? },
            None => Self::Job(id(text)?),
        })
    }
}

impl OperationName {
    /// A name that this gateway could not have made is as unknown as any other.
    pub(super) fn parse(name: &str) -> Result<Self, Status> {
        let parsed = instance::split(name).and_then(|(instance, rest)| {
            let subject = Subject::parse(rest.strip_prefix("operations/")?)?;
            Some(Self { instance: instance.into(), subject })
        });
        parsed.ok_or_else(|| unknown(name))
    }

    /// Reads what [`stream_name`](Self::stream_name) wrote.
    pub(crate) fn parse_stream(name: &str) -> Option<(Self, Stream)> {
        let (operation, stream) = match name.rsplit_once('/')? {
            (operation, "stdout") => (operation, Stream::Stdout),
            (operation, "stderr") => (operation, Stream::Stderr),
            _ => return None,
        };
        Some((Self::parse(operation).ok()?, stream))
    }

    pub(super) fn stream_name(&self, stream: Stream) -> String {
        format!("{self}/{}", if stream == Stream::Stdout { "stdout" } else { "stderr" })
    }

    /// The job that the operation began with.
    pub(super) fn first_job(&self) -> Result<&str, Status> {
        match &self.subject {
            Subject::Job(id) | Subject::Merged { twin: id, .. } => Ok(id),
            Subject::Action(_) => Err(self.unknown()),
        }
    }

    /// The id of the job that is this operation's alone, whether or not there is one.
    pub(super) fn own_job(&self) -> Result<&str, Status> {
        match &self.subject {
            Subject::Merged { own, .. } => Ok(own),
            _ => self.first_job(),
        }
    }

    pub(super) fn unknown(&self) -> Status {
        unknown(&self.to_string())
    }
}

fn unknown(name: &str) -> Status {
    Status::not_found(format!("operation {} is unknown, or past its retention", quoted(name)))
}

impl fmt::Display for OperationName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let slash = if self.instance.is_empty() { "" } else { "/" };
        write!(f, "{}{slash}operations/", self.instance)?;
        match &self.subject {
            Subject::Job(id) => f.write_str(id),
            Subject::Merged { twin, own } => write!(f, "{twin}+{own}"),
            Subject::Action(digest) => {
                write!(f, "{}:{}:{}", digest.function().name(), digest.hex(), digest.size_bytes())
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A client may bring the name that one gateway gave it to a gateway of another release.
    #[test]
    fn every_name_keeps_its_format() {
        let digest = Digest::parse(DigestFunction::Blake3, &"ab".repeat(32), 7).unwrap();
        let merged = Subject::Merged { twin: "twin".into(), own: "own".into() };
        for subject in [Subject::Job("id".into()), merged, Subject::Action(digest)] {
            let text = match subject {
                Subject::Job(_) => "main/operations/id".into(),
                Subject::Merged { .. } => "main/operations/twin+own".into(),
                Subject::Action(_) => format!("main/operations/blake3:{}:7", "ab".repeat(32)),
            };
            let name = OperationName { instance: "main".into(), subject };
            assert_eq!(name.to_string(), text);
            assert_eq!(OperationName::parse(&text).unwrap(), name);
            for (stream, end) in [(Stream::Stdout, "stdout"), (Stream::Stderr, "stderr")] {
                let text = format!("{text}/{end}");
                assert_eq!(name.stream_name(stream), text);
                assert_eq!(OperationName::parse_stream(&text), Some((name.clone(), stream)));
            }
        }
    }
}
