//! DNS names that are missing.

use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use dsm_client::internal;
use dsm_harness::{Node, PATIENCE, Port, eventually};
use dsm_wire::{Host, Network};
use futures::future::BoxFuture;
use quinn::AsyncUdpSocket;

use crate::machine::Machine;
use crate::operator::Operator;
use crate::shell::Shell;
use crate::support::Result;

#[tokio::test]
async fn a_node_backs_off_from_a_missing_name_and_finds_it_once_it_exists() -> Result {
    let (shell, machine) = (Shell::new(), Machine::new()?);
    let ports = [Port::reserve()?, Port::reserve()?];
    let (a, b) = (ports[0].address(), ports[1].address().port());
    shell.ok(&format!("cluster init a={a} b=b.invalid:{b} --listen 127.0.0.1 --dir pair")).await;

    let began = Instant::now();
    let mut first = machine.spawn(&shell, "node --config pair/nodes/a/node.toml");
    eventually("five lookups", async || machine.lookups_of("b.invalid") >= 5).await?;
    // The four pauses double from 250 ms. A busy machine can only make them longer.
    assert!(began.elapsed() >= Duration::from_millis(3750), "after {:?}", began.elapsed());

    machine.add_name("b.invalid")?;
    let _second = machine.spawn(&shell, "node --config pair/nodes/b/node.toml");
    first.says("serving").await;
    Ok(())
}

/// The real network, except that only one address resolves. It lists the others as they are tried.
#[derive(Debug)]
struct OneAddress {
    real: Arc<dyn Network>,
    known: String,
    missed: Mutex<Vec<String>>,
}

impl Network for OneAddress {
    fn bind(&self, address: SocketAddr) -> BoxFuture<'_, io::Result<Arc<dyn AsyncUdpSocket>>> {
        self.real.bind(address)
    }

    fn resolve<'a>(&'a self, address: &'a str) -> BoxFuture<'a, io::Result<Vec<SocketAddr>>> {
        if address == self.known {
            return self.real.resolve(address);
        }
        self.missed.lock().unwrap().push(address.to_owned());
        Box::pin(async { Err(io::ErrorKind::NotFound.into()) })
    }
}

#[tokio::test]
async fn a_client_forgets_a_removed_member_and_dials_it_again_if_it_returns() -> Result {
    let cluster = Operator::of(3).await?;
    let listing = cluster.folder().listing()?;
    let address = |node: usize| listing[&Node(node).name()].as_str().to_owned();
    let network = Arc::new(OneAddress {
        real: Host::real().network,
        known: address(1),
        missed: Mutex::default(),
    });
    let host = Host { network: network.clone(), ..Host::real() };
    let config = cluster.config()?.timeout(PATIENCE);
    let _before = internal::connect(config.clone(), host.clone()).await?;

    cluster.ok("member remove n3").await;
    // This client's config still lists the node.
    let _after = internal::connect(config, host).await?;
    // The member that stays is dialed as often as the other would be.
    let dials_only_n2 = async || {
        let missed = network.missed.lock().unwrap();
        missed.iter().rev().take_while(|missed| **missed == address(2)).count() >= 20
    };
    eventually("the removed member to be forgotten", dials_only_n2).await?;

    network.missed.lock().unwrap().clear();
    cluster.ok("member add n3").await;
    let dials_another = async || network.missed.lock().unwrap().iter().any(|it| *it != address(2));
    Ok(eventually("the new member to be dialed", dials_another).await?)
}
