use std::collections::VecDeque;
use std::sync::Arc;

use proptest::collection::vec;
use proptest::prelude::*;

use super::*;
use crate::{Diff, Model, NodeId, Refusal, Sequence};

const NODES: usize = 3;

/// Three nodes whose disks are instant, and whose links deliver only when told to.
struct Network {
    model: Model,
    replicas: Vec<Replica>,
    hold_backs: Vec<HoldBackQueue>,
    links: Vec<Vec<(SendWindow, VecDeque<Arc<Update>>)>>,
    witnesses: [[Witness; NODES]; NODES],
    writes: u64,
}

fn id(node: usize) -> NodeId {
    NodeId(node as u64)
}

impl Network {
    fn new(model: Model) -> Self {
        let hold_backs =
            (0..NODES).map(|node| HoldBackQueue::new(id(node), &Replica::default())).collect();
        let links = (0..NODES).map(|_| (0..NODES).map(|_| Default::default()).collect()).collect();
        let replicas = vec![Replica::default(); NODES];
        let witnesses = Default::default();
        Self { model, replicas, hold_backs, links, witnesses, writes: 0 }
    }

    fn offer(
        &mut self,
        node: usize,
        write: Write,
        sent_at: Option<u64>,
    ) -> Result<Numbered, Refusal> {
        let numbered =
            self.hold_backs[node].handle_write(&self.replicas[node], self.model, write, sent_at)?;
        if let Numbered::New(update) = &numbered {
            self.apply(node, vec![update.clone()]);
        }
        Ok(numbered)
    }

    /// A new process writes at a node.
    fn write(&mut self, node: usize, offset: u64, data: &[u8]) -> Write {
        self.writes += 1;
        let time = (self.model == Model::Causal).then(|| self.replicas[node].position().time + 1);
        let diff = Diff::single(offset, data.to_vec().into());
        let write = Write {
            process: ProcessId(self.writes),
            sequence: Sequence(1),
            time,
            diff: diff.into(),
        };
        self.offer(node, write.clone(), None).unwrap();
        write
    }

    fn apply(&mut self, node: usize, updates: Vec<Arc<Update>>) {
        for update in updates {
            let applied = &self.replicas[node].position().applied;
            assert!(
                applied.covers(&update.after) && applied.get(update.origin) + 1 == update.number
            );
            self.replicas[node].apply(id(node), update.clone());
            self.hold_backs[node].handle_applied(&update);
        }
    }

    fn deliver(&mut self, from: usize, to: usize, count: usize) {
        let (send_window, wire) = &mut self.links[from][to];
        wire.extend(send_window.poll_updates(
            id(from),
            &self.replicas[from],
            &Holdings::of(&self.replicas[to]),
        ));
        for update in wire.drain(..count.min(wire.len())).collect::<Vec<_>>() {
            let due = self.hold_backs[to].handle_update(update);
            self.apply(to, due);
        }
    }

    fn tick(&mut self, from: usize, to: usize) {
        if self.links[from][to].0.handle_tick(
            self.model,
            &self.replicas[from],
            &Holdings::of(&self.replicas[to]),
        ) {
            let mut donor = Replica::default();
            for piece in self.replicas[from].clone().into_pieces() {
                donor.restore(piece).unwrap();
            }
            let due = self.hold_backs[to].handle_transfer(&donor);
            self.replicas[to].install(id(to), donor);
            self.apply(to, due);
        }
    }

    fn trim(&mut self, node: usize) {
        let applied = |node: usize| &self.replicas[node].position().applied;
        let others = (self.witnesses[node].iter_mut().enumerate())
            .filter(|&(other, _)| other != node)
            .map(|(other, witness)| witness.advance(applied(node), applied(other)));
        let through = trim_point(&self.replicas[node], others.collect(), Some(1));
        self.replicas[node].trim(&through);
    }

    fn crash(&mut self, node: usize) {
        self.hold_backs[node] = HoldBackQueue::new(id(node), &self.replicas[node]);
        for other in 0..NODES {
            (self.links[node][other], self.links[other][node]) = Default::default();
        }
    }

    fn heal(&mut self, nodes: &[usize]) {
        for _ in 0..50 {
            for (&from, &to) in nodes
                .iter()
                .flat_map(|from| nodes.iter().map(move |to| (from, to)))
                .filter(|(from, to)| from != to)
            {
                self.tick(from, to);
                self.deliver(from, to, usize::MAX);
            }
        }
    }

    fn bytes(&self, node: usize, len: u64) -> Vec<u8> {
        self.replicas[node].memory().read(0..len).to_vec()
    }
}

#[test]
fn of_two_nodes_that_share_only_a_third_one_trims_and_they_meet_again() {
    for model in [Model::Pram, Model::Causal] {
        let mut network = Network::new(model);
        for node in [0, 1] {
            network.write(node, node as u64, &[7]);
            network.deliver(node, 2, usize::MAX);
            network.trim(node);
        }
        assert_eq!([0, 1].map(|node| network.replicas[node].log_bytes() == 0), [true, false]);
        network.heal(&[0, 1]);
        assert_eq!([network.bytes(0, 2), network.bytes(1, 2)], [[7, 7]; 2]);
    }
}

#[test]
fn an_effect_overtakes_its_cause_only_on_the_fifo_models() {
    for (model, seen) in
        [(Model::Pram, [0, 2]), (Model::Causal, [0, 0]), (Model::CausalMemory, [0, 0])]
    {
        let mut network = Network::new(model);
        network.write(0, 0, &[1]);
        network.deliver(0, 1, 1);
        network.write(1, 1, &[2]);
        network.deliver(1, 2, 9);
        assert_eq!(network.bytes(2, 2), seen);
        network.heal(&[1, 2]);
        assert_eq!(network.bytes(2, 2), [1, 2], "a dead origin's update is relayed");
    }
}

#[test]
fn a_retry_does_not_undo_a_later_write() {
    for (model, retried_at) in [(Model::Pram, 0), (Model::Causal, 0), (Model::Causal, 1)] {
        let mut network = Network::new(model);
        let first = network.write(0, 0, &[1]);
        network.write(0, 0, &[2]);
        network.offer(retried_at, first, Some(0)).unwrap();
        network.heal(&[0, 1, 2]);
        assert_eq!([0, 1, 2].map(|node| network.bytes(node, 1)[0]), [2; 3]);
    }
}

#[test]
fn a_retry_that_may_have_been_forgotten_is_refused() {
    let mut network = Network::new(Model::Pram);
    let first = network.write(0, 0, &[1]);
    for _ in 0..9000 {
        network.write(0, 0, &[2]);
    }
    assert_eq!(network.offer(0, first, Some(0)), Err(Refusal::Forgotten));
}

#[test]
fn trimming_with_one_majority_and_then_another_strands_nobody() {
    let mut network = Network::new(Model::Pram);
    // Each node's write reaches one other, which then has something to trim with either neighbour.
    for node in 0..NODES {
        network.write(node, node as u64, &[7]);
    }
    for node in 0..NODES {
        network.deliver(node, (node + 1) % NODES, 1);
    }
    for node in 0..NODES {
        for partner in [(node + 1) % NODES, (node + 2) % NODES] {
            let other = vec![&network.replicas[partner].position().applied];
            let through = trim_point(&network.replicas[node], other, Some(1));
            network.replicas[node].trim(&through);
        }
    }
    network.heal(&[0, 1, 2]);
    assert_eq!([0, 1, 2].map(|node| network.bytes(node, 3)), [[7; 3]; 3]);
}

proptest! {
    /// Bytes 0 to 7 are raced for. Every write also has a byte of its own, which must never be lost.
    #[test]
    fn every_write_spreads_and_causal_replicas_converge(
        model in prop::sample::select(&[Model::Causal, Model::CausalMemory, Model::Pram][..]),
        steps in vec((0..10u8, 0..NODES, 1..NODES, 0..5usize), 0..150),
    ) {
        let mut network = Network::new(model);
        let mut marks = 0;
        for (step, node, hop, amount) in steps {
            let other = (node + hop) % NODES;
            match step {
                0 | 1 => {
                    network.write(node, amount as u64, &vec![marks as u8; hop + 1]);
                    network.write(node, 8 + marks, &[1]);
                    marks += 1;
                }
                2..=4 => network.deliver(node, other, amount),
                5 | 6 => {
                    for _ in 0..amount {
                        network.tick(node, other);
                    }
                }
                7 | 8 => network.trim(node),
                _ => network.crash(node),
            }
        }
        network.heal(&[0, 1, 2]);
        for node in 0..NODES {
            prop_assert!(network.bytes(node, 8 + marks)[8..].iter().all(|&mark| mark == 1));
            prop_assert_eq!(&network.replicas[node].position().applied, &network.replicas[0].position().applied);
            prop_assert!(model != Model::Causal || network.bytes(node, 8) == network.bytes(0, 8));
        }
    }
}
