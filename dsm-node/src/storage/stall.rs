//! Telling a disk that has stalled from one that is at work.

use std::time::Duration;

use tokio::time::Instant;

/// A disk has stalled when one write and sync of the log takes this long. A healthy disk needs
/// milliseconds, and a busy one stays well under a second.
const LIMIT: Duration = Duration::from_secs(2);

#[derive(Debug, Default)]
pub(super) struct StallDetector {
    /// When the work that is under way began.
    busy_since: Option<Instant>,
    /// Whether the last work took too long. A disk on which every sync is late so counts as stalled
    /// throughout, and not only towards the end of each.
    was_late: bool,
}

impl StallDetector {
    pub(super) fn begin(&mut self, now: Instant) {
        self.busy_since = Some(now);
    }

    pub(super) fn end(&mut self, now: Instant) {
        self.was_late = self.busy_since.take().is_some_and(|since| now - since > LIMIT);
    }

    pub(super) fn is_stalled(&self, now: Instant) -> bool {
        self.was_late || self.busy_since.is_some_and(|since| now - since > LIMIT)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_disk_is_stalled_from_when_a_sync_is_late_until_one_is_in_time() {
        let start = Instant::now();
        let mut detector = StallDetector::default();
        assert!(!detector.is_stalled(start + LIMIT * 10), "an idle disk has not stalled");
        detector.begin(start);
        assert!(!detector.is_stalled(start + LIMIT));
        assert!(detector.is_stalled(start + LIMIT * 2));
        detector.end(start + LIMIT * 2);
        detector.begin(start + LIMIT * 2);
        assert!(detector.is_stalled(start + LIMIT * 2));
        detector.end(start + LIMIT * 3);
        assert!(!detector.is_stalled(start + LIMIT * 3));
    }
}
