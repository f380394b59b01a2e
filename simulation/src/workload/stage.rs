//! The program of a client machine, and the phases through which a run leads it.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use dsm_client::{Client, Config, Model};
use dsm_consistency::access::Access;
use dsm_consistency::group::Placement;
use dsm_node::NodeError;
use dsm_wire::Host;
use parking_lot::Mutex;

use super::{Process, Workload};
use crate::chance::Chance;
use crate::configs;
use crate::plan::Plan;
use crate::trace::Trace;
use crate::world::MachineId;

const RETRY: Duration = Duration::from_millis(20);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Phase {
    /// Every client must make progress on every region.
    Start,
    /// Faults strike, and no progress is demanded.
    Storm,
    /// The faults are over, and every client must make progress on every region again.
    Calm,
    /// Every process must finish its last call.
    End,
}

/// A region under test.
pub(crate) struct Subject {
    pub(crate) name: String,
    pub(crate) model: Model,
    pub(super) placement: Placement,
    pub(crate) workload: Box<dyn Workload>,
}

/// One client's work on one region. It outlasts the processes that do it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Seat {
    pub(super) client: u8,
    pub(super) region: usize,
}

/// A fault that waits for a client to be at its most exposed, which chance alone seldom finds.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Ambush {
    None,
    Laid,
    Sprung(u8),
}

struct State {
    phase: Phase,
    /// Those that have yet to do what the phase demands.
    awaited: BTreeSet<Seat>,
    /// The last number that was handed out.
    serial: u64,
    ambush: Ambush,
}

pub(crate) struct Stage {
    pub(crate) subjects: Vec<Subject>,
    pub(crate) trace: Trace,
    seats: BTreeSet<Seat>,
    spread: bool,
    is_restricted: bool,
    first_reader: Option<u8>,
    /// Whether the nodes are so far apart that short timeouts could never be met.
    is_far: bool,
    state: Mutex<State>,
}

impl Stage {
    pub(crate) fn new(plan: &Plan, chance: &Chance, trace: Trace) -> Arc<Self> {
        let subjects = plan.regions.iter().enumerate().map(|(index, &(model, activity))| Subject {
            name: format!("{model}-{index}"),
            model,
            placement: plan.groups.draw_placement(index, chance),
            workload: activity.workload(model, plan, chance),
        });
        let seats_of = |client| (0..plan.regions.len()).map(move |region| Seat { client, region });
        let seats: BTreeSet<Seat> = (1..=plan.clients).flat_map(seats_of).collect();
        let state =
            State { phase: Phase::Start, awaited: seats.clone(), serial: 0, ambush: Ambush::None };
        Arc::new(Self {
            subjects: subjects.collect(),
            trace,
            seats,
            spread: plan.spread,
            is_restricted: plan.is_restricted,
            first_reader: plan.first_reader,
            is_far: plan.round_trip.is_some(),
            state: state.into(),
        })
    }

    pub(crate) fn enter(&self, phase: Phase) {
        self.trace.note(format_args!("{phase:?}"));
        let mut state = self.state.lock();
        (state.phase, state.awaited) = (phase, self.seats.clone());
    }

    pub(super) fn phase(&self) -> Phase {
        self.state.lock().phase
    }

    pub(crate) fn is_stormy(&self) -> bool {
        self.phase() == Phase::Storm
    }

    /// Names some client that has yet to do what the phase demands.
    pub(crate) fn awaited(&self) -> Option<String> {
        let Seat { client, region } = *self.state.lock().awaited.first()?;
        Some(format!("c{client} is stuck on region {}", self.subjects[region].name))
    }

    pub(super) fn awaits(&self, seat: Seat) -> bool {
        !self.is_stormy() && self.state.lock().awaited.contains(&seat)
    }

    /// Notes that a seat has done what a phase demands, unless that phase is over.
    pub(super) fn satisfy(&self, seat: Seat, phase: Phase) {
        let mut state = self.state.lock();
        if state.phase == phase {
            state.awaited.remove(&seat);
        }
    }

    pub(crate) fn lay_ambush(&self) {
        self.state.lock().ambush = Ambush::Laid;
    }

    /// Offers a client up to an ambush, and says whether there was one.
    pub(super) fn spring_ambush(&self, client: u8) -> bool {
        let mut state = self.state.lock();
        let is_laid = state.ambush == Ambush::Laid && state.phase == Phase::Storm;
        if is_laid {
            state.ambush = Ambush::Sprung(client);
        }
        is_laid
    }

    /// The client that has just walked into an ambush.
    pub(crate) fn take_victim(&self) -> Option<MachineId> {
        let mut state = self.state.lock();
        let Ambush::Sprung(client) = state.ambush else { return None };
        state.ambush = Ambush::None;
        Some(MachineId::Client(client))
    }

    /// A number that is not zero, and higher than all before it.
    pub(super) fn serial(&self) -> u64 {
        let mut state = self.state.lock();
        state.serial += 1;
        state.serial
    }

    /// Whether a client's certificate lets it only read.
    pub(super) fn is_reader(&self, client: u8) -> bool {
        self.first_reader.is_some_and(|first| client >= first)
    }

    pub(crate) async fn run_client(
        self: Arc<Self>,
        id: MachineId,
        nodes: Vec<MachineId>,
        host: Host,
        chance: Chance,
    ) -> Result<(), NodeError> {
        let config = match id {
            MachineId::Client(number) if self.is_restricted => {
                let access = if self.is_reader(number) { Access::Read } else { Access::Write };
                configs::restricted_client(id, &nodes, access)
            }
            _ => configs::client(id, &nodes),
        };
        let mut config = draw_settings(config, &chance);
        if self.is_far {
            config = config.timeout(Duration::from_secs(3)).session_timeout(Duration::from_secs(2));
        }
        if let MachineId::Client(number) = id
            && (self.spread || chance.percent(15))
        {
            config = config.prefer_node(nodes[usize::from(number) % nodes.len()].to_string());
        }
        let client = loop {
            match dsm_client::internal::connect(config.clone(), host.clone()).await {
                Ok(client) => break client,
                Err(error) => self.trace.note(format_args!("cannot connect: {error}")),
            }
            tokio::time::sleep(RETRY).await;
        };
        for &seat in self.seats.iter().filter(|seat| MachineId::Client(seat.client) == id) {
            tokio::spawn(self.clone().occupy(seat, client.clone(), chance.fork()));
        }
        std::future::pending().await
    }

    /// Runs one process after another until the run ends.
    async fn occupy(self: Arc<Self>, seat: Seat, client: Client, chance: Chance) {
        let subject @ Subject { name, workload, .. } = &self.subjects[seat.region];
        while self.phase() != Phase::End {
            match workload.open(&client, subject).await {
                Ok(region) => {
                    let (stage, client) = (self.clone(), client.clone());
                    workload
                        .play(&mut Process::new(stage, seat, client, region, chance.fork()))
                        .await
                }
                // A reader cannot create the region, and waits for a client that can.
                Err(dsm_client::Error::Denied { .. }) if self.is_reader(seat.client) => {}
                Err(error) => drop(super::process::classify::<()>(&self.trace, name, &error)),
            }
            tokio::time::sleep(RETRY).await;
        }
        self.satisfy(seat, Phase::End);
    }
}

fn draw_settings(config: Config, chance: &Chance) -> Config {
    config
        .timeout(Duration::from_millis(chance.pick(&[250, 1000, 3000])))
        .session_timeout(Duration::from_millis(chance.pick(&[500, 500, 500, 800, 2000])))
        .cache_bytes(chance.pick(&[0, 2, 16, 16, 16, 16, 16, 16]) * super::PAGE as usize)
}
