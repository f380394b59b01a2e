//! What becomes of a datagram between two machines.

use std::collections::BTreeMap;
use std::time::Duration;

use super::MachineId;
use super::socket::Datagram;
use crate::chance::Chance;
use crate::coverage::Seen;
use crate::plan::Plan;
use crate::trace::Trace;

/// A fault of the links that lead from some machines to some others.
#[derive(Debug)]
pub(crate) struct Impairment {
    pub(crate) from: Vec<MachineId>,
    pub(crate) to: Vec<MachineId>,
    pub(crate) effect: Effect,
    pub(crate) until: Duration,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Effect {
    /// Loses this many datagrams in a hundred.
    Lose(u32),
    /// Holds each datagram back for up to this long, which also reorders them.
    Delay(Duration),
    /// Delivers each datagram again, up to this much later.
    Repeat(Duration),
    /// Carries this many bytes a second on each link, behind a queue that overflows.
    Throttle(u32),
}

/// How long a datagram may wait in the queue of a throttled link.
const MAX_QUEUE: Duration = Duration::from_millis(100);

pub(crate) struct Network {
    /// A datagram takes from one to three times this long.
    latency: Duration,
    /// A datagram between two nodes takes this much longer.
    distance: Duration,
    impairments: Vec<Impairment>,
    /// When each throttled link will have sent all that is queued.
    busy_until: BTreeMap<(MachineId, MachineId), Duration>,
    chance: Chance,
    trace: Trace,
}

impl Network {
    pub(super) fn new(plan: &Plan, chance: Chance, trace: Trace) -> Self {
        let (impairments, busy_until) = Default::default();
        let distance = plan.round_trip.unwrap_or_default() / 2;
        Self { latency: plan.latency, distance, impairments, busy_until, chance, trace }
    }

    pub(crate) fn impair(&mut self, impairment: Impairment) {
        self.trace.note(format_args!("{impairment:?}"));
        self.impairments.push(impairment);
    }

    pub(super) fn heal(&mut self) {
        self.impairments.clear();
    }

    /// The times at which a datagram that is sent now arrives: none, one or several.
    pub(super) fn carry(&mut self, now: Duration, datagram: &Datagram) -> Vec<Duration> {
        let (from, to) = (datagram.from, datagram.to);
        // The bytes are left out: TLS draws its keys from the operating system.
        self.trace.absorb((from, to, datagram.bytes.len()));
        self.trace.count(Seen::Datagram);
        self.impairments.retain(|impairment| impairment.until > now);

        // Datagrams that leave a machine together mostly stay in order, as on a real network.
        let hops = if self.chance.percent(90) { 1 } else { self.chance.within(2..4) };
        let mut arrivals = vec![now + self.latency * hops];
        // On a long link only faults reorder. QUIC takes that for loss, and if it never ended, such a link
        // would carry some 50 KB a second.
        if from.machine.is_node() && to.machine.is_node() && !self.distance.is_zero() {
            arrivals[0] = now + self.latency + self.distance;
        }
        let on_the_way =
            |it: &&Impairment| it.from.contains(&from.machine) && it.to.contains(&to.machine);
        for impairment in self.impairments.iter().filter(on_the_way) {
            match impairment.effect {
                Effect::Lose(percent) if self.chance.percent(percent) => {
                    self.trace.count(Seen::LostDatagram);
                    return Vec::new();
                }
                Effect::Lose(_) => {}
                Effect::Throttle(rate) => {
                    let busy_until = self.busy_until.entry((from.machine, to.machine)).or_default();
                    let wait = busy_until.saturating_sub(now);
                    if wait > MAX_QUEUE {
                        self.trace.count(Seen::Overflow);
                        return Vec::new();
                    }
                    let wait = wait + Duration::from_secs(datagram.bytes.len() as u64) / rate;
                    *busy_until = now + wait;
                    arrivals[0] += wait;
                }
                Effect::Delay(most) => arrivals[0] += self.chance.within(most / 2..most),
                Effect::Repeat(most) => arrivals.push(now + self.chance.within(self.latency..most)),
            }
        }
        arrivals
    }
}
