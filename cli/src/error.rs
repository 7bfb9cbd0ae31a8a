//! How a command ends badly: a cause, what to do next, and an exit status.

use std::error::Error;
use std::fmt::Display;
use std::io;
use std::process::ExitCode;

use headrace_client::{ConnectError, Error as ClientError, RefusalKind};

use crate::output::print_stderr;

pub(crate) type CliResult<T = ()> = Result<T, CliError>;

/// Exit statuses. clap gives 2 for wrong usage.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ExitReason {
    /// The reader of standard output has seen enough.
    PipeClosed,
    Failed,
    NothingToClaim,
    LeaseLost,
    Collapsed,
    /// That of a remote command, which has said for itself what went wrong.
    Command(u8),
}

impl ExitReason {
    fn code(self) -> u8 {
        match self {
            Self::PipeClosed => 0,
            Self::Failed => 1,
            Self::NothingToClaim => 3,
            Self::LeaseLost => 4,
            Self::Collapsed => 5,
            Self::Command(code) => code,
        }
    }
}

/// `?` makes one from any error.
#[derive(Debug)]
pub(crate) struct CliError {
    status: ExitReason,
    pub(crate) cause: String,
    hint: Option<String>,
}

impl CliError {
    pub(crate) fn new(cause: impl Display) -> Self {
        Self { status: ExitReason::Failed, cause: cause.to_string(), hint: None }
    }

    /// Ends with this status, and says nothing.
    pub(crate) fn exit(code: u8) -> Self {
        Self::new("").status(ExitReason::Command(code))
    }

    pub(crate) fn is(&self, status: ExitReason) -> bool {
        self.status == status
    }

    pub(crate) fn status(self, status: ExitReason) -> Self {
        Self { status, ..self }
    }

    /// Adds what to do next.
    pub(crate) fn hint(self, hint: impl Into<String>) -> Self {
        Self { hint: Some(hint.into()), ..self }
    }

    /// A failed write to standard output.
    pub(crate) fn output(error: io::Error) -> Self {
        let closed = error.kind() == io::ErrorKind::BrokenPipe;
        Self::new(format!("cannot write to standard output: {error}")).status(if closed {
            ExitReason::PipeClosed
        } else {
            ExitReason::Failed
        })
    }

    pub(crate) fn report(self) -> ExitCode {
        match self.status {
            ExitReason::PipeClosed | ExitReason::Command(_) => {}
            ExitReason::NothingToClaim | ExitReason::Collapsed => print_stderr(self.cause),
            ExitReason::Failed | ExitReason::LeaseLost => {
                print_stderr(format_args!("error: {}", self.cause))
            }
        }
        if let Some(hint) = self.hint {
            print_stderr(format_args!("hint: {hint}"));
        }
        ExitCode::from(self.status.code())
    }
}

impl<E: Error + 'static> From<E> for CliError {
    fn from(error: E) -> Self {
        let error: &(dyn Error + 'static) = &error;
        let mut cause = error.to_string();
        for source in std::iter::successors(error.source(), |&source| source.source()) {
            let source = source.to_string();
            if !cause.contains(&source) {
                cause = format!("{cause}: {source}");
            }
        }
        let connecting = error.downcast_ref::<ConnectError>();
        let from_client = connecting.map(ConnectError::error).or(error.downcast_ref());
        let lease_lost = from_client.is_some_and(ClientError::is_lease_lost);
        let status = if lease_lost { ExitReason::LeaseLost } else { ExitReason::Failed };
        Self {
            status,
            cause,
            hint: from_client.and_then(|it| hint_for(it, connecting)).map(String::from),
        }
    }
}

fn hint_for(error: &ClientError, connecting: Option<&ConnectError>) -> Option<&'static str> {
    Some(match (error, error.refusal_kind()) {
        _ if connecting.is_some_and(ConnectError::is_tls_failure) => {
            "for an engine with a [tls] table, give --tls or --tls-ca FILE; otherwise neither"
        }
        (_, Some(RefusalKind::Unauthenticated)) => {
            "give a token of the engine's config in HEADRACE_TOKEN or --token-file"
        }
        (ClientError::Unreachable(_) | ClientError::NotSent(_), _) => {
            "start one with `headrace up`, or give its address in --engine or HEADRACE_ENGINE"
        }
        (ClientError::NoLeader { .. }, _) => {
            "a cluster serves while a majority of its nodes are up and reach each other"
        }
        (ClientError::OutcomeUnknown(_), _) => {
            "look before you repeat it, with `headrace show`, `list` or `events`: a repeat is a new \
             request, and even with --id it runs a job again that has finished and been dropped"
        }
        (_, Some(RefusalKind::LeaseLost)) => {
            "stop work on the job; `headrace show ID` says what became of it"
        }
        (_, Some(RefusalKind::Unroutable)) => {
            "`headrace explain --config FILE` with the same flags shows each rule's verdict"
        }
        (_, Some(RefusalKind::Full)) => "try again once `headrace stats` shows the queues draining",
        _ => return None,
    })
}
