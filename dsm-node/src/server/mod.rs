//! Answering clients, peers and those who watch the node.
//!
//! The [`Listener`] accepts connections. Each `connection` has streams of several kinds, and on a
//! stream of `calls` each request takes its share of the `budget`, is checked for `access`, and goes to
//! `dispatch`, which hands it to an engine.

mod access;
mod backup;
mod budget;
mod calls;
mod certificates;
mod connection;
mod dispatch;
mod health;
mod http;
mod listener;
mod report;
mod summary;

pub(crate) use certificates::watch_certificates;
pub(crate) use health::log_changes;
pub(crate) use http::{bind_http, serve_http};
pub(crate) use listener::{Admission, Listener};
pub(crate) use summary::summarize;
