//! Closed loops on maps and queues, each against etcd's puts from as many tasks.

use std::rc::Rc;

use anyhow::Result;
use dsm_client::{Error, Map, Queue};
use dsm_harness::{Access, Worker};

use super::Scores;
use super::stores::run;
use crate::lab::{Lab, SMALL};
use crate::race::{Contestant, Figure, Work};
use crate::systems::{Dsm, Elections, Etcd, Keys};

const TASKS: usize = 512;
/// The clients that push jobs. As many others pop them.
const PRODUCERS: usize = 4;

#[derive(Clone, Copy)]
pub enum Use {
    Insert,
    HotAdd,
    Queue,
}

/// Text that is as long as the other rows' values once it is in JSON's quotes.
pub fn small_text() -> String {
    "v".repeat(SMALL.size as usize - 2)
}

pub async fn measure(lab: &Lab, what: Use) -> Result<Scores> {
    let (dsm, etcd) = tokio::try_join!(lab.dsm(), Etcd::start(&lab.etcd, Elections::Default))?;
    let client = dsm.client(0).await?;
    let ours = match what {
        Use::Insert => {
            let map = client.map("map").create().await?;
            let inserter = Inserter { map, keys: Keys::of(SMALL), value: small_text().into() };
            Contestant::new(Dsm::NAME, move || vec![inserter.clone(); TASKS])
        }
        Use::HotAdd => {
            let adder = Adder(client.map("map").create().await?);
            Contestant::new(Dsm::NAME, move || vec![adder.clone(); TASKS])
        }
        Use::Queue => {
            let pairs = pairs(&dsm).await?;
            Contestant::new(Dsm::NAME, move || pairs.clone())
        }
    };
    let contestants = [ours, etcd.contestant(Work::writes(TASKS)).await?];
    run(lab, &dsm, &contestants, Figure::Rate("operations/s")).await
}

async fn pairs(dsm: &Dsm) -> Result<Vec<Pair>> {
    let open =
        async |client| anyhow::Ok(dsm.client(client).await?.queue("jobs").open_or_create().await?);
    let mut pairs = Vec::new();
    for index in 0..PRODUCERS {
        let producer = open(index).await?;
        let consumer = open(PRODUCERS + index).await?;
        let pair = Pair { producer, consumer, job: small_text().into() };
        pairs.extend(std::iter::repeat_n(pair, TASKS / 2 / PRODUCERS));
    }
    Ok(pairs)
}

#[derive(Clone)]
struct Inserter {
    map: Map<String>,
    keys: Keys,
    value: Rc<String>,
}

impl Worker for Inserter {
    type Error = Error;

    async fn operate(&mut self) -> Result<Access, Error> {
        self.map.insert(self.keys.pick(), &self.value).await.map(|_| Access::Write)
    }
}

#[derive(Clone)]
struct Adder(Map<i64>);

impl Worker for Adder {
    type Error = Error;

    async fn operate(&mut self) -> Result<Access, Error> {
        self.0.add("hot", 1).await.map(|_| Access::Write)
    }
}

/// A producer's task and a consumer's. They keep in step, so no backlog flatters the rate.
#[derive(Clone)]
struct Pair {
    producer: Queue<String>,
    consumer: Queue<String>,
    job: Rc<String>,
}

impl Worker for Pair {
    type Error = Error;

    async fn operate(&mut self) -> Result<Access, Error> {
        let consume = async {
            let delivery = self.consumer.pop().await?;
            delivery.job()?;
            delivery.ack().await
        };
        tokio::try_join!(self.producer.push(&self.job), consume).map(|_| Access::Write)
    }
}
