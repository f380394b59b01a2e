//! A timer that is good to microseconds. tokio's ticks once a millisecond.

#[cfg(target_os = "linux")]
mod linux;
#[cfg(any(test, not(target_os = "linux")))]
mod portable;

#[cfg(target_os = "linux")]
pub use linux::Ticker;
#[cfg(not(target_os = "linux"))]
pub use portable::Ticker;

#[cfg(test)]
mod tests {
    use std::time::{Duration, Instant};

    use super::*;

    #[tokio::test]
    async fn no_tick_comes_early() {
        const PERIOD: Duration = Duration::from_micros(300);
        let began = Instant::now();
        let own = Ticker::start(PERIOD).unwrap();
        let portable = portable::Ticker::start(PERIOD).unwrap();
        for ticks in 1..=20 {
            let own = async { own.tick().await.map(|()| began.elapsed()) };
            let portable = async { portable.tick().await.map(|()| began.elapsed()) };
            let (own, portable) = tokio::try_join!(own, portable).unwrap();
            assert!(own.min(portable) >= ticks * PERIOD);
        }
    }
}
