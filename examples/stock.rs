//! Adds to a key of a map, and reads it. Start a cluster first, with `dsm cluster up --detach`.

use dsm_client::{Config, Error, blocking::Client};

fn main() -> Result<(), Error> {
    let client = Client::connect(Config::discover()?)?;
    let stock = client.map::<i64>("stock").open_or_create()?;
    stock.add("tea", 5)?; // on a majority's disks when it returns
    let tea = stock.get("tea")?; // never stale, and from local memory once the key is hot
    println!("{} tins of tea", tea.as_deref().unwrap_or(&0));
    client.close();
    Ok(())
}
