//! Running a cluster: changing its members, backups, certificates, access, limits, and long or hard use.
//!
//! Each test starts real nodes of its own on loopback. A test that fails prints their logs.

mod access;
mod backups;
mod certificates;
mod crashes;
mod disks;
mod editors;
mod expiry;
mod formats;
mod group_faults;
mod groups;
mod growth;
mod hosts;
mod images;
mod limits;
mod load;
mod logs;
mod machine;
mod members;
mod monitoring;
mod names;
mod objects;
mod operator;
mod overload;
mod restored;
mod scaling;
#[allow(dead_code, reason = "the command's own tests use the rest")]
#[path = "../command/shell.rs"]
mod shell;
mod signals;
mod slowness;
mod space;
mod stalls;
#[allow(dead_code, unused_imports, reason = "the cluster's own tests use the rest")]
#[path = "../cluster/support/mod.rs"]
mod support;
mod survivors;
mod verdicts;
