//! What Rust would lend with `&mut`, for a language in which two callers can try at once.

use std::sync::Arc;

use tokio::sync::{Mutex, OwnedMutexGuard};

use crate::error::{Failure, Result};

pub(crate) struct Exclusive<T> {
    value: Arc<Mutex<T>>,
    /// What to call it in an error.
    noun: &'static str,
}

impl<T> Clone for Exclusive<T> {
    fn clone(&self) -> Self {
        Self { value: self.value.clone(), noun: self.noun }
    }
}

impl<T> Exclusive<T> {
    pub(crate) fn new(noun: &'static str, value: T) -> Self {
        Self { value: Arc::new(Mutex::new(value)), noun }
    }

    pub(crate) fn borrow(&self) -> Result<OwnedMutexGuard<T>> {
        self.value.clone().try_lock_owned().map_err(|_| {
            let noun = self.noun;
            Failure::invalid(format!(
                "another call is using this {noun}; give each thread or task its own"
            ))
        })
    }
}
