//! Under crashes, pauses and partitions, each model of plain reads and writes passes its check.

use std::collections::HashMap;
use std::time::Duration;

use dsm_checker::{Action, EventKind, History, Recorder, Verdict, check};
use dsm_client::Model;
use dsm_harness::{Ending, GOSSIP_MODELS, Mix, Workload, promise_of};
use futures::future::join_all;

use crate::faults::{Progress, spread_clients, torment};
use crate::pipelined;
use crate::support::{builder, config, create};

async fn keeps_its_promise(model: Model) {
    let cluster = builder().start().await.unwrap();
    create(&cluster, "plain", model).await;
    create(&cluster, pipelined::REGION, model).await;
    let clients = spread_clients(&cluster, config(&cluster)).await;
    let rest = Duration::from_millis(5);
    let mix = Mix {
        stride: 2048,
        readers: 1,
        writer_reads: 0.5,
        reader_rest: rest,
        writer_rest: rest,
        seed: rand::random(),
        ..Mix::default()
    };
    let plain = Workload::start(&clients, "plain", mix).await.unwrap();

    let has_pipelining = model == Model::Sequential || GOSSIP_MODELS.contains(&model);
    let (recorder, bursts) = (Recorder::new(), Progress::default());
    let pipeliners = clients.iter().filter(|_| has_pipelining);
    let pipeliners = pipeliners.map(|client| pipelined::work(client, &recorder, &bursts));
    let faults = async {
        let slower = || {
            let bursts = if has_pipelining { bursts.completed() } else { u64::MAX };
            plain.count(Ending::Completed).min(bursts)
        };
        torment(&cluster, slower).await;
        bursts.end();
    };
    tokio::join!(join_all(pipeliners), faults);

    assert_passes(&plain.finish().await.unwrap().history, model);
    if has_pipelining {
        assert_passes(&recorder.history().unwrap(), model);
    }
}

fn assert_passes(history: &History, model: Model) {
    let (operations, shared) = (history.operations().len(), values_passed_on(history));
    println!("{operations} operations, and {shared} values passed between processes");
    assert!(operations >= 150 && shared >= 10, "too little happened to judge by");
    match check(history, promise_of(model).unwrap(), Duration::from_secs(120)).unwrap() {
        Verdict::Invalid(violation) => panic!("{model} is broken: {violation}"),
        verdict => assert_eq!(verdict, Verdict::Valid),
    }
}

/// How many written values another process read. Processes that never hear of each other would pass
/// the weak checks.
fn values_passed_on(history: &History) -> usize {
    let mut writers: HashMap<_, _> = history
        .events()
        .filter_map(|event| Some((event.action.written()?, event.process)))
        .collect();
    let written = writers.len();
    for event in history.events().filter(|event| event.kind == EventKind::Ok) {
        if let Action::Read(Some(value)) = event.action
            && writers.get(&value) != Some(&event.process)
        {
            writers.remove(&value);
        }
    }
    written - writers.len()
}

#[tokio::test]
async fn linearizable_holds_under_faults() {
    keeps_its_promise(Model::Linearizable).await;
}

#[tokio::test]
async fn sequential_holds_under_faults() {
    keeps_its_promise(Model::Sequential).await;
}

#[tokio::test]
async fn abd_holds_under_faults() {
    keeps_its_promise(Model::Abd).await;
}

#[tokio::test]
async fn abd_regular_holds_under_faults() {
    keeps_its_promise(Model::AbdRegular).await;
}

#[tokio::test]
async fn causal_holds_under_faults() {
    keeps_its_promise(Model::Causal).await;
}

#[tokio::test]
async fn causal_memory_holds_under_faults() {
    keeps_its_promise(Model::CausalMemory).await;
}

#[tokio::test]
async fn pram_holds_under_faults() {
    keeps_its_promise(Model::Pram).await;
}

#[tokio::test]
async fn slow_holds_under_faults() {
    keeps_its_promise(Model::Slow).await;
}
