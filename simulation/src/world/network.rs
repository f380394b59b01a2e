//! What becomes of a datagram between two machines.

use std::time::Duration;

use super::MachineId;
use super::socket::Datagram;
use crate::chance::Chance;
use crate::coverage::Seen;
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
}

pub(crate) struct Network {
    /// A datagram takes from one to three times this long.
    latency: Duration,
    impairments: Vec<Impairment>,
    chance: Chance,
    trace: Trace,
}

impl Network {
    pub(super) fn new(latency: Duration, chance: Chance, trace: Trace) -> Self {
        Self { latency, impairments: Vec::new(), chance, trace }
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
        let on_the_way =
            |it: &&Impairment| it.from.contains(&from.machine) && it.to.contains(&to.machine);
        for impairment in self.impairments.iter().filter(on_the_way) {
            match impairment.effect {
                Effect::Lose(percent) if self.chance.percent(percent) => {
                    self.trace.count(Seen::LostDatagram);
                    return Vec::new();
                }
                Effect::Lose(_) => {}
                Effect::Delay(most) => arrivals[0] += self.chance.within(most / 2..most),
                Effect::Repeat(most) => arrivals.push(now + self.chance.within(self.latency..most)),
            }
        }
        arrivals
    }
}
