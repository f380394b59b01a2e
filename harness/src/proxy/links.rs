//! What becomes of a packet on each directed link. No I/O: time is an argument.

use std::collections::{BTreeMap, BTreeSet};
use std::num::NonZeroU64;
use std::time::{Duration, Instant};

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::Party;

/// The most packets that one link holds. Like a full router, it drops the rest.
const MAX_HELD: usize = 2048;
/// The most delayed packets on all links together.
const MAX_DELAYED: usize = 16_384;
/// The longest that a packet queues for a slow link. It is dropped if it would take longer.
const MAX_QUEUEING: Duration = Duration::from_millis(50);

/// What a link needs to know of a packet.
pub(super) trait Datagram {
    fn bytes(&self) -> usize;
}

/// What a directed link has done with its packets.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LinkCounts {
    /// Those sent on, at once or after a delay.
    pub passed: u64,
    /// The size of those.
    pub bytes: u64,
    /// Those that were cut off, lost, or beyond a queue's bound.
    pub dropped: u64,
    /// Those that it holds now.
    pub held: usize,
}

impl LinkCounts {
    fn pass(&mut self, packet: &impl Datagram) {
        self.passed += 1;
        self.bytes += packet.bytes() as u64;
    }
}

/// The faults of one directed link. They combine.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Faults {
    pub(super) cut: bool,
    pub(super) loss: f64,
    pub(super) delay: Duration,
    pub(super) hold: bool,
    /// In bytes a second.
    pub(super) rate: Option<NonZeroU64>,
}

#[derive(Debug)]
struct Link<P> {
    faults: Faults,
    held: Vec<P>,
    counts: LinkCounts,
    /// When a slow link will have sent the packets that it has taken.
    busy_until: Option<Instant>,
    /// One for each link, so that traffic elsewhere does not change which of its packets are lost.
    dice: StdRng,
}

/// Feed packets to [`Links::handle_packet`], and drain [`Links::poll_due`] at [`Links::next_due`].
#[derive(Debug)]
pub(super) struct Links<P> {
    seed: u64,
    links: BTreeMap<(Party, Party), Link<P>>,
    pub(super) isolated: BTreeSet<Party>,
    /// The serial number keeps packets that are due together in their order.
    delayed: BTreeMap<(Instant, u64), P>,
    serial: u64,
}

fn number(party: Party) -> u64 {
    match party {
        Party::Others => 0,
        Party::Node(node) => 2 * node.0 as u64 + 1,
        Party::Client(client) => 2 * client as u64 + 2,
    }
}

impl<P: Datagram> Links<P> {
    pub(super) fn new(seed: u64) -> Self {
        let (links, isolated, delayed) = Default::default();
        Self { seed, links, isolated, delayed, serial: 0 }
    }

    fn link(&mut self, from: Party, to: Party) -> &mut Link<P> {
        self.links.entry((from, to)).or_insert_with(|| Link {
            faults: Faults::default(),
            held: Vec::new(),
            counts: LinkCounts::default(),
            busy_until: None,
            dice: StdRng::seed_from_u64(self.seed ^ (number(from) << 32) ^ (number(to) << 48)),
        })
    }

    pub(super) fn faults(&mut self, from: Party, to: Party) -> &mut Faults {
        &mut self.link(from, to).faults
    }

    pub(super) fn counts(&mut self, from: Party, to: Party) -> LinkCounts {
        let link = self.link(from, to);
        LinkCounts { held: link.held.len(), ..link.counts }
    }

    /// Returns the packet if it is to be sent on at once.
    pub(super) fn handle_packet(
        &mut self,
        now: Instant,
        from: Party,
        to: Party,
        packet: P,
    ) -> Option<P> {
        let isolated = self.isolated.contains(&from) || self.isolated.contains(&to);
        let can_delay = self.delayed.len() < MAX_DELAYED;
        let link = self.link(from, to);
        let Faults { cut, loss, delay, hold, rate } = link.faults;
        let queueing = link.busy_until.map_or(Duration::ZERO, |it| it.duration_since(now));
        let delay = delay + queueing;
        let has_room = match hold {
            true => link.held.len() < MAX_HELD,
            false => delay.is_zero() || (can_delay && queueing <= MAX_QUEUEING),
        };
        if isolated || cut || (loss > 0.0 && link.dice.random::<f64>() < loss) || !has_room {
            link.counts.dropped += 1;
            return None;
        }
        if hold {
            link.held.push(packet);
            return None;
        }
        link.counts.pass(&packet);
        let sending = |rate: NonZeroU64| packet.bytes() as u64 * 1_000_000_000 / rate;
        link.busy_until = rate.map(|rate| now + queueing + Duration::from_nanos(sending(rate)));
        if delay.is_zero() {
            return Some(packet);
        }
        self.serial += 1;
        self.delayed.insert((now + delay, self.serial), packet);
        None
    }

    /// Clears the faults of the chosen links, and returns what they held, in order.
    pub(super) fn restore(&mut self, chosen: impl Fn(Party, Party) -> bool) -> Vec<P> {
        let mut released = Vec::new();
        for (_, link) in self.links.iter_mut().filter(|((from, to), _)| chosen(*from, *to)) {
            (link.faults, link.busy_until) = (Faults::default(), None);
            link.held.iter().for_each(|packet| link.counts.pass(packet));
            released.append(&mut link.held);
        }
        released
    }

    pub(super) fn next_due(&self) -> Option<Instant> {
        self.delayed.first_key_value().map(|(&(due, _), _)| due)
    }

    pub(super) fn poll_due(&mut self, now: Instant) -> Option<P> {
        self.delayed.first_entry().filter(|first| first.key().0 <= now).map(|first| first.remove())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Node;

    const A: Party = Party::Node(Node(1));
    const B: Party = Party::Client(1);

    impl Datagram for usize {
        fn bytes(&self) -> usize {
            1000
        }
    }

    fn survivors(links: &mut Links<usize>, from: Party, to: Party, sent: usize) -> Vec<usize> {
        (0..sent).filter_map(|it| links.handle_packet(Instant::now(), from, to, it)).collect()
    }

    #[test]
    fn a_cut_has_a_direction_and_isolation_has_none() {
        let mut links = Links::new(0);
        links.faults(A, B).cut = true;
        assert_eq!(
            (survivors(&mut links, A, B, 1), survivors(&mut links, B, A, 1)),
            (vec![], vec![0])
        );
        links.isolated.insert(A);
        assert!(survivors(&mut links, B, A, 1).is_empty());
    }

    #[test]
    fn the_seed_decides_which_packets_are_lost() {
        let run = |seed| {
            let mut links = Links::new(seed);
            links.faults(A, B).loss = 0.25;
            survivors(&mut links, A, B, 1000)
        };
        assert_eq!(run(1), run(1));
        assert_ne!(run(1), run(2));
        assert!((700..800).contains(&run(1).len()));
    }

    #[test]
    fn held_packets_are_bounded_and_released_in_order() {
        let mut links = Links::new(0);
        links.faults(A, B).hold = true;
        assert!(survivors(&mut links, A, B, MAX_HELD + 5).is_empty());
        assert_eq!(
            links.counts(A, B),
            LinkCounts { dropped: 5, held: MAX_HELD, ..LinkCounts::default() }
        );
        assert!(links.restore(|_, _| true).into_iter().eq(0..MAX_HELD));
    }

    #[test]
    fn a_slow_link_spaces_packets_out_and_drops_what_would_queue_too_long() {
        let (mut links, now) = (Links::new(0), Instant::now());
        links.faults(A, B).rate = NonZeroU64::new(100_000);
        assert!((0..10).filter_map(|packet| links.handle_packet(now, A, B, packet)).eq([0]));
        assert!(std::iter::from_fn(|| links.poll_due(now + Duration::from_millis(25))).eq(1..3));
        assert_eq!(links.counts(A, B), LinkCounts { passed: 6, bytes: 6000, dropped: 4, held: 0 });
    }

    #[test]
    fn delayed_packets_leave_on_time_and_in_order() {
        let (mut links, now, delay) = (Links::new(0), Instant::now(), Duration::from_millis(5));
        links.faults(A, B).delay = delay;
        assert!((0..3).all(|packet| links.handle_packet(now, A, B, packet).is_none()));
        assert_eq!((links.poll_due(now), links.next_due()), (None, Some(now + delay)));
        assert!(std::iter::from_fn(|| links.poll_due(now + delay)).eq(0..3));
    }
}
