//! Taking up new certificates without a restart.

use std::convert::Infallible;
use std::time::Duration;

use dsm_wire::{Credentials, Role, TlsError, watch};

use crate::NodeError;
use crate::peers::Dialer;

const POLL: Duration = Duration::from_millis(500);

/// Watches the certificate files. New connections use what they now hold, and each open connection
/// is checked against it; see [`dsm_wire::distrusted`].
///
/// Files that cannot be used change nothing: an operator may be halfway through replacing them.
pub(crate) async fn watch_files(dialer: &Dialer) -> Infallible {
    let mut last_problem = None;
    loop {
        tokio::time::sleep(POLL).await;
        let problem = take_up(dialer, &dialer.credentials).err().map(|problem| problem.to_string());
        if let Some(problem) = problem.as_ref().filter(|_| problem != last_problem) {
            tracing::warn!(problem, "keeping the old certificates");
        }
        last_problem = problem;
    }
}

fn take_up(dialer: &Dialer, current: &watch::Sender<Credentials>) -> Result<(), NodeError> {
    let changed: Result<Option<Credentials>, TlsError> = current.borrow().reload();
    let Some(new) = changed? else { return Ok(()) };
    if new.role() != Role::Node {
        return Err(NodeError::Role(new.role()));
    }
    let (server, client) = (dsm_wire::server_config(&new)?, dsm_wire::client_config(&new)?);
    dialer.endpoint.set_server_config(Some(server));
    *dialer.tls.lock() = client;
    current.send_replace(new);
    tracing::info!("took up new certificates");
    Ok(())
}
