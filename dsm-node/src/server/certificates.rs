//! Taking up new certificates without a restart, and warning of those that are about to expire.

use std::convert::Infallible;
use std::time::Duration;

use dsm_wire::Role;

use crate::cluster::Dialer;
use crate::error::NodeError;

const POLL: Duration = Duration::from_millis(500);
const WARNING_INTERVAL: Duration = Duration::from_secs(24 * 3600);

/// Watches the certificates. The two halves are apart, so that files which hang silence no warning.
pub(crate) async fn watch_certificates(dialer: &Dialer) -> Infallible {
    tokio::select! {
        biased;
        never = warn_of_expiry(dialer) => never,
        never = watch_files(dialer) => never,
    }
}

/// Warns at the start, with each new set of certificates, and daily.
async fn warn_of_expiry(dialer: &Dialer) -> Infallible {
    let mut credentials = dialer.credentials();
    loop {
        let warning = credentials.borrow_and_update().expiry_warning();
        if let Some(warning) = warning {
            tracing::warn!("{warning}");
        }
        tokio::time::timeout(WARNING_INTERVAL, credentials.changed()).await.ok();
    }
}

/// New connections use what the files hold, and each open connection is checked against it; see
/// [`dsm_wire::distrusted`].
///
/// Files that cannot be used change nothing: an operator may be halfway through replacing them. They
/// are tried again each time, so a certificate that is not valid yet is taken up once it is.
async fn watch_files(dialer: &Dialer) -> Infallible {
    let mut last_problem = None;
    loop {
        tokio::time::sleep(POLL).await;
        let problem = take_up(dialer).await.err().map(|problem| problem.to_string());
        if let Some(problem) = problem.as_ref().filter(|_| problem != last_problem) {
            tracing::warn!(problem, "keeping the old certificates");
        }
        last_problem = problem;
    }
}

async fn take_up(dialer: &Dialer) -> Result<(), NodeError> {
    let Some(new) = dialer.reload_credentials().await? else { return Ok(()) };
    if new.role() != Role::Node {
        return Err(NodeError::Role(new.role()));
    }
    dialer.set_credentials(new)?;
    tracing::info!("took up new certificates");
    Ok(())
}
