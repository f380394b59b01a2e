//! The faults that `dsm-testing` causes in a client.

use crate::net::Deadline;
use crate::{Client, Result, blocking};

/// Either form of a client.
pub trait AsClient {
    /// Its async form.
    fn as_client(&self) -> &Client;
}

impl AsClient for Client {
    fn as_client(&self) -> &Client {
        self
    }
}

impl AsClient for blocking::Client {
    fn as_client(&self) -> &Client {
        &self.0
    }
}

/// Ends the client's session in each group, and waits until the groups have too.
pub async fn end_session(client: &Client) -> Result<()> {
    let end = client.call(|core| async move {
        for group in core.directory.in_use() {
            group.engines.log.end_session(Deadline::after(core.timeout)).await?;
        }
        Ok(())
    });
    end.await
}

/// Has the client's next change take effect, and then fail as if no reply had come.
pub fn lose_reply(client: &Client) {
    client.links().reply_loss.arm();
}
