//! For the `dsm` command and the simulation only. Nothing here is part of the public interface, and
//! any of it may change in any release.

use dsm_wire::Host;

use crate::runtime::Runtime;
use crate::{Client, Config, Result};

/// Connects through the given seams, and does all I/O on the caller's tokio runtime.
pub async fn connect(config: Config, host: Host) -> Result<Client> {
    Client::connect_on(config, host, Runtime::current()).await
}
