//! The figures of a run.
//!
//! A *pause* is a stretch in which one client completed no operation, whatever the others did. A
//! quorum is *up* at all times but those in which a fault held a majority dead, frozen or cut off.
//! That fault counts from when it is fully in place until its healing begins, so the time that nodes
//! take to restart, and clients to reconnect, is part of a pause. So are loss, delay and a busy CPU.

use std::ops::Range;
use std::time::Duration;

use dsm_harness::{Access, Ending, Sample};

use super::{CLIENTS, Run};

/// Operations a second.
pub fn rate(operations: u64, time: Duration) -> u64 {
    (operations as f64 / time.as_secs_f64()).round() as u64
}

pub fn count(samples: &[Sample], ending: Ending) -> u64 {
    samples.iter().filter(|sample| sample.ending == ending).count() as u64
}

/// The latencies of completed operations. All are zero if there is none.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Latency {
    pub median: Duration,
    pub p99: Duration,
    pub max: Duration,
}

impl Latency {
    pub fn of<'a>(samples: impl IntoIterator<Item = &'a Sample>) -> Self {
        let completed = samples.into_iter().filter(|sample| sample.ending == Ending::Completed);
        let mut times: Vec<Duration> = completed.map(|sample| sample.end - sample.start).collect();
        times.sort_unstable();
        let percentile = |percent: usize| {
            let rank = (times.len() * percent).div_ceil(100);
            times.get(rank.saturating_sub(1)).copied().unwrap_or_default()
        };
        Self { median: percentile(50), p99: percentile(99), max: percentile(100) }
    }
}

impl Run {
    pub fn latency(&self, access: Access) -> Latency {
        Latency::of(self.samples.iter().filter(|sample| sample.access == access))
    }

    pub fn ended_in(&self, span: &Range<Duration>) -> &[Sample] {
        let index = |time| self.samples.partition_point(|sample| sample.end < time);
        &self.samples[index(span.start)..index(span.end)]
    }

    pub fn outages(&self) -> impl Iterator<Item = &Range<Duration>> {
        self.strikes.iter().filter(|strike| strike.takes_majority).map(|strike| &strike.during)
    }

    /// The operations that began and completed with no majority. There must be none.
    pub fn completed_without_quorum(&self) -> u64 {
        let within = |outage: &Range<Duration>| {
            let began = self.ended_in(outage).iter().filter(|sample| sample.start >= outage.start);
            began.filter(|sample| sample.ending == Ending::Completed).count() as u64
        };
        self.outages().map(within).sum()
    }

    /// Every client's pauses, cut to `span`.
    fn pauses(&self, span: &Range<Duration>) -> Vec<Range<Duration>> {
        let (mut last, mut pauses) = ([span.start; CLIENTS], Vec::new());
        for sample in self.ended_in(span).iter().filter(|it| it.ending == Ending::Completed) {
            pauses.push(std::mem::replace(&mut last[sample.client], sample.end)..sample.end);
        }
        pauses.extend(last.map(|last| last..span.end));
        pauses
    }

    pub fn longest_pause_in(&self, span: &Range<Duration>) -> Duration {
        longest(self.pauses(span))
    }

    /// The longest pause while a quorum was up.
    pub fn longest_pause(&self) -> Duration {
        let starts = [Duration::ZERO].into_iter().chain(self.outages().map(|outage| outage.end));
        let ends = self.outages().map(|outage| outage.start).chain([self.length]);
        longest(starts.zip(ends).flat_map(|(start, end)| self.pauses(&(start..end))))
    }

    /// The longest time from the end of an outage until every client had completed an operation.
    pub fn recovery(&self) -> Option<Duration> {
        let after = |outage: &Range<Duration>| {
            let pauses = self.pauses(&(outage.end..self.length));
            longest(pauses.into_iter().filter(|pause| pause.start == outage.end))
        };
        self.outages().map(after).max()
    }
}

fn longest(spans: impl IntoIterator<Item = Range<Duration>>) -> Duration {
    spans.into_iter().map(|span| span.end - span.start).max().unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use dsm_checker::Verdict;
    use dsm_harness::{Fault, FaultKind, Mix, Node};

    use super::super::Strike;
    use super::*;

    const fn ms(millis: u64) -> Duration {
        Duration::from_millis(millis)
    }

    /// A second with no majority from 400 to 700 ms. Each client ends an operation every 10 ms.
    fn run(completes: impl Fn(usize, u64) -> bool) -> Run {
        let sample = |client, end| Sample {
            client,
            access: Access::Read,
            ending: if completes(client, end) { Ending::Completed } else { Ending::Refused },
            start: ms(end - 1),
            end: ms(end),
        };
        let ticks = (1..100).flat_map(|tick| (0..CLIENTS).map(move |client| (client, tick * 10)));
        let fault = Fault { kind: FaultKind::Crash, victims: vec![Node(1), Node(2)], severity: 0 };
        Run {
            nodes: 3,
            seed: 0,
            command: String::new(),
            mix: Mix::default(),
            length: ms(1000),
            strikes: vec![Strike { fault, during: ms(400)..ms(700), takes_majority: true }],
            samples: ticks.map(|(client, end)| sample(client, end)).collect(),
            verdict: Verdict::Valid,
        }
    }

    #[test]
    fn an_outage_is_no_pause_but_the_recovery_from_it_is() {
        let run = run(|_, end| !(400..780).contains(&end));
        assert_eq!((run.longest_pause(), run.recovery()), (ms(80), Some(ms(80))));
        assert_eq!(run.completed_without_quorum(), 0);
    }

    #[test]
    fn busy_clients_do_not_hide_one_that_is_stuck() {
        assert_eq!(
            run(|client, end| client != 1 || !(110..250).contains(&end)).longest_pause(),
            ms(150)
        );
        assert_eq!(run(|client, end| client != 2 || end <= 800).longest_pause(), ms(200));
    }

    #[test]
    fn an_answer_given_with_no_majority_is_counted() {
        let run = run(|client, end| !(410..700).contains(&end) || (client, end) == (0, 500));
        assert_eq!(run.completed_without_quorum(), 1);
    }
}
