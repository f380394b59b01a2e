//! The client's certificates: taking up new ones, and warning of those that are about to expire.

use std::sync::Arc;
use std::time::Duration;

use dsm_wire::{Credentials, Host, TlsError};
use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};

use super::Deadline;
use crate::runtime::Runtime;
use crate::{Config, Error, Result};

/// How long a new client waits for its files. After that it dials with what its config has read.
const FIRST_RELOAD_TIMEOUT: Duration = Duration::from_secs(1);
const RELOAD_INTERVAL: Duration = Duration::from_secs(3600);

/// One task reads the files, so files that hang take one thread and hold up no call.
#[derive(Debug)]
pub(super) struct Certificates {
    host: Host,
    tls: Mutex<quinn::ClientConfig>,
    refused: Notify,
}

impl Certificates {
    /// Reads the files again, since they may have been rotated after the config read them.
    pub(super) async fn start(config: &Config, host: Host, runtime: &Runtime) -> Result<Arc<Self>> {
        let tls = dsm_wire::client_config(&host, &config.credentials).map_err(Error::config)?;
        let certificates = Arc::new(Self { host, tls: Mutex::new(tls), refused: Notify::new() });
        let (reloaded, first_reload) = oneshot::channel();
        runtime.background(certificates.clone().maintain(config.credentials.clone(), reloaded));
        Deadline::after(FIRST_RELOAD_TIMEOUT.min(config.timeout)).within(first_reload).await;
        Ok(certificates)
    }

    /// The settings for the next dial.
    pub(super) fn tls(&self) -> quinn::ClientConfig {
        self.tls.lock().clone()
    }

    /// One end of a connection has refused the other's certificate, which a rotation would explain.
    pub(super) fn handle_refusal(&self) {
        self.refused.notify_one();
    }

    /// It never returns.
    async fn maintain(
        self: Arc<Self>,
        mut credentials: Credentials,
        reloaded: oneshot::Sender<()>,
    ) {
        let mut reloaded = Some(reloaded);
        let mut kept = Warning::default();
        let mut expiry = Warning::default();
        loop {
            match self.reload(&mut credentials).await {
                Ok(()) => {}
                Err(problem @ TlsError::Lapsed { .. }) => {
                    kept.say(format!("keeping the old certificates: {problem}"));
                }
                // A program may remove the files once its config has read them.
                Err(
                    problem @ (TlsError::File { .. } | TlsError::Text { .. } | TlsError::Setup(_)),
                ) => {
                    tracing::debug!(%problem, "keeping the old certificates");
                }
            }
            if let Some(warning) = credentials.expiry_warning() {
                expiry.say(warning);
            }
            if let Some(reloaded) = reloaded.take() {
                reloaded.send(()).ok();
            }
            Deadline::after(RELOAD_INTERVAL).within(self.refused.notified()).await;
        }
    }

    async fn reload(&self, credentials: &mut Credentials) -> Result<(), TlsError> {
        if let Some(new) = credentials.reload(&self.host).await? {
            *self.tls.lock() = dsm_wire::client_config(&self.host, &new)?;
            *credentials = new;
        }
        Ok(())
    }
}

/// A warning that is logged only when its text changes.
#[derive(Default)]
struct Warning(String);

impl Warning {
    fn say(&mut self, text: String) {
        if text != self.0 {
            tracing::warn!("{text}");
            self.0 = text;
        }
    }
}
