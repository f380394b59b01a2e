//! Who may ask what.
//!
//! `rules` says what each request needs. The [`Caller`] of a connection holds each request against its certificate,
//! before any engine sees the request. Denials and administrative acts go to the [`Audit`] log.

mod audit;
mod caller;
mod rules;

pub(super) use audit::Audit;
pub(super) use caller::{Admitted, Caller};
