//! The locks of maps and queues, which are those of any region.

use std::time::Duration;

use super::{Map, Queue};
use crate::{Guard, LockInfo, Region, Result};

macro_rules! locks {
    ($($object:ident),*) => {$(
        impl<T> $object<T> {
            /// See [`Region::acquire`]. The guard has no bytes to read or write.
            pub async fn acquire(&self, lock: &str) -> Result<Guard> {
                self.region().acquire(lock).await
            }

            /// See [`Region::acquire_shared`].
            pub async fn acquire_shared(&self, lock: &str) -> Result<Guard> {
                self.region().acquire_shared(lock).await
            }

            /// See [`Region::try_acquire`].
            pub async fn try_acquire(&self, lock: &str, within: Duration) -> Result<Option<Guard>> {
                self.region().try_acquire(lock, within).await
            }

            /// See [`Region::try_acquire_shared`].
            pub async fn try_acquire_shared(
                &self,
                lock: &str,
                within: Duration,
            ) -> Result<Option<Guard>> {
                self.region().try_acquire_shared(lock, within).await
            }

            /// See [`Region::locks`].
            pub async fn locks(&self) -> Result<Vec<LockInfo>> {
                self.region().locks().await
            }

            pub(crate) fn region(&self) -> Region {
                Region(self.handle().clone())
            }
        }
    )*};
}

locks!(Map, Queue);
