//! Exit codes, and which of them an error earns.

use std::fmt;
use std::process::ExitCode;

use crate::output;

/// How a command ends. Scripts rely on the codes, above all on what 3 and 4 say about effect.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exit {
    Done,
    No,
    BadInput,
    /// The command changed nothing, and can be repeated.
    Unavailable,
    /// The command may have had some or all of its effect.
    Unknown,
    /// The code of a command that this one ran.
    Forwarded(u8),
}

impl Exit {
    /// What a shell reports for a process that a signal ended.
    pub fn signalled(signal: i32) -> Self {
        Self::Forwarded(128 | signal as u8)
    }

    /// A message that settles the exit code, as an error or as the context of one.
    pub fn because(self, message: impl fmt::Display) -> Failure {
        Failure { exit: self, message: message.to_string() }
    }
}

impl From<Exit> for ExitCode {
    fn from(exit: Exit) -> Self {
        Self::from(match exit {
            Exit::Done => 0,
            Exit::No => 1,
            Exit::BadInput => 2,
            Exit::Unavailable => 3,
            Exit::Unknown => 4,
            Exit::Forwarded(code) => code,
        })
    }
}

/// Made by [`Exit::because`].
#[derive(Debug)]
pub struct Failure {
    exit: Exit,
    message: String,
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Failure {}

/// Prints an error, and returns its exit code. One that the cluster had no part in is bad input.
pub fn report(error: &anyhow::Error) -> Exit {
    output::note(format_args!("dsm: {error:#}"));
    (error.downcast_ref().map(|failure: &Failure| failure.exit))
        .or_else(|| error.downcast_ref().map(of_client))
        .or_else(|| error.downcast_ref().map(of_admin))
        .or_else(|| error.downcast_ref().map(of_harness))
        .unwrap_or(Exit::BadInput)
}

fn of_client(error: &dsm_client::Error) -> Exit {
    use dsm_client::Error::*;
    match error {
        OutcomeUnknown { .. } => Exit::Unknown,
        Conflict { .. } => Exit::No,
        Unavailable { .. } | LockLost { .. } | ContinuityLost { .. } | Closed { .. } => {
            Exit::Unavailable
        }
        _ => Exit::BadInput,
    }
}

fn of_admin(error: &dsm_admin::Error) -> Exit {
    use dsm_admin::Error::*;
    match error {
        Client(error) => of_client(error),
        File { .. } | NoCluster { .. } | Occupied { .. } | Config(_) => Exit::BadInput,
        BundleExists { .. } | NoBundle { .. } | ForeignBundle { .. } => Exit::BadInput,
        NoRotation | NotReissued { .. } | ForeignKey { .. } | Revoked { .. } => Exit::BadInput,
        Elsewhere { .. } | ClusterExists { .. } | Authority(_) | Tls(_) => Exit::BadInput,
        Stopped { code: Some(2), .. } => Exit::BadInput,
        Stopped { .. } | NotRunning { .. } | System { .. } | Timeout { .. } => Exit::Unavailable,
    }
}

fn of_harness(error: &dsm_harness::Error) -> Exit {
    use dsm_harness::Error::*;
    match error {
        Admin(error) => of_admin(error),
        Client(error) => of_client(error),
        TemporaryFolder { .. } => Exit::BadInput,
        ProxyStart(_) | ProxyPort(_) => Exit::Unavailable,
        History(_) | Violated { .. } | Check(_) => Exit::Unavailable,
    }
}
