//! The succession of a client's sessions.
//!
//! A client has at most one session at a time. The first call that needs one opens it, so a client
//! that only reads never has one. When it ends, the next call opens another.

use std::sync::Arc;
use std::time::Duration;

use dsm_consistency::Name;
use dsm_consistency::log::Command;
use dsm_wire::{Clock, Request};
use parking_lot::Mutex;
use tokio::sync::MutexGuard;

use super::route::{Fault, Router};
use super::session::Session;
use crate::Result;
use crate::net::{Deadline, Links, StreamClass};
use crate::runtime::Runtime;

#[derive(Debug)]
pub(super) struct Sessions {
    router: Arc<Router>,
    runtime: Runtime,
    clock: Clock,
    label: Name,
    /// How long a session lives after each renewal.
    timeout: Duration,
    /// The last session that was opened, which may have ended since.
    latest: Mutex<Option<Arc<Session>>>,
    /// Held while a session is being opened, so that concurrent calls open only one.
    opening: tokio::sync::Mutex<()>,
}

impl Sessions {
    pub(super) fn new(links: &Links, router: Arc<Router>, label: Name, timeout: Duration) -> Self {
        Self {
            router,
            runtime: links.runtime.clone(),
            clock: links.host.clock.clone(),
            label,
            timeout,
            latest: Mutex::default(),
            opening: tokio::sync::Mutex::default(),
        }
    }

    /// The session that has not ended, as far as the client knows. Its renewal may be overdue.
    pub(super) fn current(&self) -> Option<Arc<Session>> {
        self.latest.lock().clone().filter(|session| !session.has_ended())
    }

    /// A session that is known to be alive.
    ///
    /// While a renewal is overdue, the cluster may end the session at any moment, and with it the
    /// record of whether a call took effect. So this waits until the renewal has been answered.
    pub(super) async fn live(&self, deadline: Deadline) -> Result<Arc<Session>> {
        let live = async {
            loop {
                let session = match self.current() {
                    Some(session) => session,
                    // Boxed, so that every call does not pay for the size of this rare future.
                    None => Box::pin(self.open(deadline)).await?,
                };
                if session.await_epoch().await.is_some() {
                    return Ok(session);
                }
            }
        };
        self.router.within(deadline, live).await?
    }

    async fn open(&self, deadline: Deadline) -> Result<Arc<Session>> {
        let _opening = self.opening.lock().await;
        if let Some(session) = self.current() {
            return Ok(session);
        }
        let session = Session::open(
            self.router.clone(),
            self.runtime.clone(),
            self.clock.clone(),
            self.label.clone(),
            self.timeout,
            deadline,
        )
        .await?;
        *self.latest.lock() = Some(session.clone());
        Ok(session)
    }

    /// Ends the current session. No other is opened while the result is held.
    pub(super) async fn close(&self, deadline: Deadline) -> Option<MutexGuard<'_, ()>> {
        let opening = deadline.within(self.opening.lock()).await;
        // If this fails, the session expires instead.
        self.end(deadline).await.ok();
        opening
    }

    /// Ends the current session. The next call opens another.
    pub(super) async fn end(&self, deadline: Deadline) -> Result<()> {
        let Some(session) = self.current() else { return Ok(()) };
        // Guards must report the loss before the cluster can grant their locks to others.
        session.end();
        let close = Request::Propose(Command::Close { session: session.id() });
        self.router
            .ask(close, StreamClass::Main, deadline)
            .await
            .map(drop)
            .map_err(Fault::into_error)
    }
}
