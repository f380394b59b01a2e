//! The Rust side of the Python package's tests: it reads what Python has stored, and answers in kind.

use dsm_client::blocking::Client;
use dsm_client::{Config, Error};
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
struct Sample {
    text: String,
    large: u64,
    fraction: f64,
    missing: Option<bool>,
}

fn main() -> Result<(), Error> {
    let client = Client::connect(Config::discover()?)?;
    let samples = client.map::<Sample>("samples").open()?;
    samples.update("python", |sample| sample.text += " and Rust")?;

    let blobs = client.map::<Vec<u8>>("blobs").raw().open()?;
    blobs.update("python", |bytes| bytes.reverse())?;

    let jobs = client.queue::<Vec<i64>>("jobs").open()?;
    let delivery = jobs.pop()?;
    jobs.push(&vec![delivery.job()?.iter().sum()])?;
    delivery.ack()?;

    let input = client.array::<f32>("input").shape([3, 2]).open()?.view(..)?;
    let doubled: Vec<i16> = input.iter().map(|element| (2.0 * element) as i16).collect();
    client.array::<i16>("output").shape([2, 3]).create()?.write(0, &doubled)?;
    client.close();
    Ok(())
}
