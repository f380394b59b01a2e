//! Deciding where data groups run, and having each follow that decision.
//!
//! `dsm_consistency::group` explains the protocols, and defines the table that says where each data group
//! is meant to run. On the home group's leader, the `steward` takes a `survey` of the nodes and logs the
//! next table, which `layout` and `quotas` work out with no I/O. In each replica of a data group, the
//! `agent` reads its own node's copy of the table, and does what the table asks. `lead` is the part of the
//! agent that decides when to hand over the group's leadership.

mod agent;
mod layout;
mod lead;
mod quotas;
mod steward;
mod survey;
#[cfg(test)]
mod tests;

pub(crate) use agent::{Agent, Charter, Errand, Uplink};
pub(crate) use steward::Steward;
pub(crate) use survey::Surveyor;
