//! Counts its own runs. Start a cluster first, with `dsm cluster up --detach`.

use dsm_client::{Client, Config};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), dsm_client::Error> {
    let client = Client::connect(Config::discover()?).await?;
    let counter = client.region("counter").size(4096).open_or_create().await?;
    println!("this is run number {}", counter.fetch_add(0, 1).await? + 1);
    client.close().await;
    Ok(())
}
