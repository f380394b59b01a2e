//! Bank transfers on an `entry` region: several tellers move money, and the total never changes.
//!
//! Each account is bound to a lock of its own, so its bytes come with the grant and leave with the
//! release. A transfer takes two locks, always in the same order so that none deadlocks. It makes two
//! releases, and a teller that died between them would lose the money: bytes that must change
//! together even then belong under one lock.
//!
//! Start a cluster with `dsm cluster up --detach`, then `cargo run --example bank`.

mod team;

use anyhow::{Result, ensure};
use dsm_client::Model;
use dsm_client::blocking::{Client, Mutex};
use dsm_client::bytemuck::{Pod, Zeroable};

const ACCOUNTS: usize = 8;
const TELLERS: usize = 3;
const TRANSFERS_EACH: usize = 100;
const TRANSFERS_PER_AUDIT: usize = 25;

/// All accounts start at zero and may be overdrawn, so the balances always add up to zero.
#[derive(Clone, Copy, Pod, Zeroable)]
#[bytemuck(crate = "dsm_client::bytemuck")]
#[repr(C)]
struct Account {
    balance: i64,
    payments: u64,
}

fn main() -> Result<()> {
    team::Team { name: "bank", workers: TELLERS, create, work, check }.run()
}

fn create(client: &Client, name: &str) -> Result<()> {
    let bytes = (ACCOUNTS * size_of::<Account>()) as u64;
    client.region(name).size(bytes).model(Model::Entry).create()?;
    Ok(())
}

fn accounts(client: &Client, name: &str) -> dsm_client::Result<Vec<Mutex<Account>>> {
    let bank = client.region(name).open()?;
    let offset = |number| (number * size_of::<Account>()) as u64;
    (0..ACCOUNTS).map(|number| bank.mutex(&format!("account-{number}"), offset(number))).collect()
}

fn work(client: &Client, name: &str, _teller: usize) -> Result<()> {
    let accounts = accounts(client, name)?;
    for transfer in 1..=TRANSFERS_EACH {
        let first = rand::random_range(0..ACCOUNTS - 1);
        let second = rand::random_range(first + 1..ACCOUNTS);
        let amount = rand::random_range(-100..=100);

        let (mut payer, mut payee) = (accounts[first].acquire()?, accounts[second].acquire()?);
        payer.balance -= amount;
        payer.payments += 1;
        payee.balance += amount;
        payer.release()?;
        payee.release()?;

        if transfer % TRANSFERS_PER_AUDIT == 0 {
            audit(&accounts)?;
        }
    }
    Ok(())
}

/// Holds every lock shared, so that no transfer is half done. Returns the number of payments.
fn audit(accounts: &[Mutex<Account>]) -> Result<u64> {
    let held = accounts.iter().map(Mutex::acquire_shared).collect::<Result<Vec<_>, _>>()?;
    let total: i64 = held.iter().map(|account| account.balance).sum();
    ensure!(total == 0, "the balances add up to {total}");
    Ok(held.iter().map(|account| account.payments).sum())
}

fn check(client: &Client, name: &str) -> Result<()> {
    let payments = audit(&accounts(client, name)?)?;
    ensure!(payments == (TELLERS * TRANSFERS_EACH) as u64, "the books show {payments} transfers");
    println!("{TELLERS} tellers made {payments} transfers, and the total is unchanged");
    Ok(())
}
