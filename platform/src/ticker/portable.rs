//! A thread that sleeps.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::Notify;

/// Ticks once in each period. Its thread ends at the first tick after it is dropped.
#[derive(Debug)]
pub struct Ticker(Arc<Notify>);

impl Ticker {
    /// The first tick comes one period from now.
    pub fn start(period: Duration) -> io::Result<Self> {
        let ticked = Arc::new(Notify::new());
        let listener = Arc::downgrade(&ticked);
        let mut due = Instant::now();
        let run = move || {
            loop {
                due += period;
                std::thread::sleep(due.saturating_duration_since(Instant::now()));
                let Some(ticked) = listener.upgrade() else { return };
                ticked.notify_one();
            }
        };
        std::thread::Builder::new().name("dsm-ticker".into()).spawn(run)?;
        Ok(Self(ticked))
    }

    /// Waits until it has ticked since this last returned.
    pub async fn tick(&self) -> io::Result<()> {
        self.0.notified().await;
        Ok(())
    }
}
