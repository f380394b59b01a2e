//! What the stories have in common.

mod freeze;
mod nodes;
mod objects;
mod user;
mod warnings;
mod wire;

use std::pin::Pin;

#[allow(unused_imports, reason = "the tests of operations and releases use it")]
pub use nodes::calm;
pub use nodes::{
    CALM_ELECTION_TIMEOUT, DSM, builder, fill_log, kept_logs, kill_all, log_of, small_log, start,
    start_all, start_alone, start_calm, start_direct, start_with, status_of, wait_until,
};
pub use objects::{next_event, number};
pub use user::{PAGE, SESSION, User};
pub use warnings::warnings_about;
#[allow(unused_imports, reason = "the tests of operations use `dial_as`")]
pub use wire::{dial, dial_as};

/// The result of a test. A `?` that fails panics on the spot, which names its line and makes the
/// cluster print its logs.
pub type Result<T = ()> = std::result::Result<T, Failure>;

#[derive(Debug)]
pub struct Failure;

impl<E: std::error::Error> From<E> for Failure {
    #[track_caller]
    fn from(error: E) -> Self {
        panic!("{error} ({error:?})")
    }
}

/// Asserts that a call failed with this variant of the client's error, and with a message that
/// holds all the given words.
macro_rules! assert_fails {
    ($result:expr, $variant:ident $(, $words:expr)*) => {
        match $result {
            Err(_error @ dsm_client::Error::$variant { .. }) => {
                $(assert!(_error.to_string().contains($words), "{:?} is not in: {_error}", $words);)*
            }
            other => panic!("expected {}, and got {other:?}", stringify!($variant)),
        }
    };
}
pub(crate) use assert_fails;

/// Drives a call that must stay unfinished for as long as `story` takes.
pub async fn while_pending<F, T>(call: &mut Pin<Box<F>>, story: impl Future<Output = T>) -> T
where
    F: Future<Output: std::fmt::Debug>,
{
    tokio::select! {
        biased;
        early = call => panic!("the call ended too early, with {early:?}"),
        told = story => told,
    }
}
