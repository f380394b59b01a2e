//! Internal to dsm: cluster folders, certificates, local node processes and backup files. The API
//! may change in any release.
//!
//! This is what the `dsm` command does to the files and processes of its own machine.
//!
//! | Item | Is |
//! |---|---|
//! | [`Folder`] | the certificates and configs of a cluster, and the data and logs of its local nodes |
//! | [`Authority`] | the certificate authority of a cluster |
//! | [`Rotation`] | the replacement of a folder's certificates, or of its authority |
//! | [`Processes`] | the node processes of a folder |
//! | [`Reaper`] | what kills child processes when this program dies |
//! | [`Port`] | a loopback port that is reserved for a node |
//! | [`backup`] | the reader and the writer of backup files |

mod authority;
pub mod backup;
mod error;
mod folder;
mod local;
mod poll;

pub use authority::{Authority, AuthorityError, Issued};
pub use error::{Error, Result};
pub use folder::{Certificate, Folder, Listing, Placement, Plan, Rotation, Site};
pub use local::{Lifetime, Node, Port, Processes, Reaper, STARTUP_TIMEOUT};
pub use poll::wait_for;
