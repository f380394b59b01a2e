//! `dsm backup` and `dsm restore`.

use std::fs;
use std::path::Path;

use dsm_admin::backup::{Reader, Writer};
use dsm_client::{Client, Model, Quorums};
use dsm_consistency::{Feature, Run};
use dsm_harness::{MODELS, read_back};
use dsm_wire::backup::Item;

use crate::operator::{Operator, connect, is_private};
use crate::shell::noise;
use crate::support::Result;

const FIXTURE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/format-1/backup.dsm");
const SIZE: u64 = 1 << 32;
/// A word, and far from it more bytes than one item holds.
const PIECES: [(u64, usize); 2] = [(8, 8), (SIZE / 2 + 8, 300_000)];

fn items_of(file: &Path) -> Result<Vec<Item>> {
    let (mut reader, mut items) = (Reader::new(fs::File::open(file)?)?, Vec::new());
    while items.last() != Some(&Item::End) {
        items.push(reader.read()?);
    }
    Ok(items)
}

fn file_of(items: &[Item]) -> Result<Vec<u8>> {
    let mut file = Vec::new();
    let mut writer = Writer::new(&mut file);
    items.iter().try_for_each(|item| writer.write(item))?;
    Ok(file)
}

/// Writes in whatever way the model needs.
async fn put(client: &Client, model: Model, offset: u64, bytes: &[u8]) -> Result {
    let region = client.region(&model.to_string()).size(SIZE).model(model).open_or_create().await?;
    if !Feature::Locks.offered_by(model) {
        region.write(offset, bytes).await?;
        return Ok(region.flush().await?);
    }
    let lock = format!("at {offset}");
    if model == Model::Entry {
        region.bind(&lock, offset..offset + bytes.len() as u64).await?;
    }
    let mut guard = region.acquire(&lock).await?;
    guard.write(offset, bytes).await?;
    Ok(guard.release().await?)
}

async fn get(
    client: &Client,
    model: Model,
    offset: u64,
    len: usize,
) -> dsm_client::Result<Vec<u8>> {
    let (region, mut bytes) = (client.region(&model.to_string()).open().await?, vec![0; len]);
    match model {
        Model::Entry => {
            region.acquire(&format!("at {offset}")).await?.read(offset, &mut bytes).await?
        }
        _ => region.read(offset, &mut bytes).await?,
    }
    Ok(bytes)
}

async fn next_token(client: &Client) -> Result<u64> {
    Ok(client.region("linearizable").open().await?.acquire("fence").await?.token())
}

#[tokio::test]
async fn every_model_comes_back_from_a_backup_and_fencing_tokens_keep_rising() -> Result {
    let (old, mut written) = (Operator::of(3).await?, Vec::new());
    let client = connect(&old).await?;
    for (model, (offset, len)) in MODELS.into_iter().flat_map(|model| PIECES.map(|it| (model, it)))
    {
        let bytes = noise(len);
        put(&client, model, offset, &bytes).await?;
        written.push((model, offset, bytes));
    }
    client.region("uncached").size(100).no_cache().create().await?.write(97, b"end").await?;
    for (name, quorums) in [
        ("grid", Quorums::grid([vec!["n2", "n1"], vec!["n3"]])),
        ("weighted", Quorums::weighted([("n3", 2), ("n1", 1)], 2, 2)),
    ] {
        let region = client.region(name).size(30).model(Model::Abd).cell(3).quorums(quorums);
        region.create().await?.write(27, b"end").await?;
    }
    let file = old.shell.path("backup");
    old.run("backup backup").await.exits(0).says(&["15 regions"]);
    assert!(is_private(&file));
    let (restore, token) = (format!("restore '{}'", file.display()), next_token(&client).await?);
    old.run(&restore).await.fails(2, &["already has region"]);

    let new = Operator::of(2).await?;
    new.run(&restore).await.fails(2, &["\"n3\"", "not a voter"]);
    new.ok("member add n3").await;
    new.run(&restore).await.exits(0).says(&["15 regions"]);

    let client = connect(&new).await?;
    for (model, offset, bytes) in written {
        let is_back = async || Some(get(&client, model, offset, bytes.len()).await.ok()? == bytes);
        read_back(model, &format!("the bytes at {offset} of {model}"), is_back).await?;
    }
    assert!(next_token(&client).await? > token + 1_000_000_000);
    new.ok("backup again").await;
    assert!(items_of(&new.shell.path("again"))?[1..] == items_of(&file)?[1..]);
    Ok(())
}

#[tokio::test]
async fn a_backup_of_format_1_is_restored() -> Result {
    let cluster = Operator::of(1).await?;
    cluster.ok(&format!("restore '{FIXTURE}'")).await;
    for (read, value) in [
        ("ledger 8 --u64", "1234567890123\n"),
        ("bank 16 --u64 --lock alice", "250\n"),
        ("cells 4 --len 8", "register"),
        ("notes 3 --len 6", "gossip"),
    ] {
        assert_eq!(cluster.ok(&format!("read {read}")).await, value);
    }
    let regions = connect(&cluster).await?.regions().await?;
    let found: Vec<_> = regions.iter().map(|it| (&*it.name, it.model, it.size, it.cell)).collect();
    let expected = [
        ("bank", Model::Entry, 64, None),
        ("cells", Model::Abd, 64, Some(4)),
        ("ledger", Model::Linearizable, 64, None),
        ("notes", Model::Causal, 64, None),
    ];
    assert_eq!(found, expected);
    Ok(())
}

#[tokio::test]
async fn a_damaged_or_cut_backup_changes_nothing() -> Result {
    let (cluster, whole) = (Operator::of(1).await?, fs::read(FIXTURE)?);
    let flipped = |at: usize| [&whole[..at], &[whole[at] ^ 2], &whole[at + 1..]].concat();
    let mut items = items_of(FIXTURE.as_ref())?;
    let unfinished = file_of(&items[..items.len() - 1])?;
    items.insert(items.len() - 1, Item::Data(Run { offset: 64, data: vec![1].into() }));

    for (file, words) in [
        (whole[..whole.len() - 1].to_vec(), "breaks off"),
        (unfinished, "breaks off"),
        (flipped(whole.len() - 20), "damaged"),
        (flipped(8), "format 3"),
        ([&whole[..], b"\n"].concat(), "after its end"),
        (file_of(&items)?, "ends past it"),
        (Vec::new(), "not a backup"),
    ] {
        cluster.shell.put("bad", file);
        cluster.run("restore bad").await.fails(2, &["\"bad\"", words]);
    }
    let client = connect(&cluster).await?;
    assert_eq!(client.regions().await?, []);
    client.region("linearizable").size(8).create().await?;
    assert!(next_token(&client).await? < 1000);
    Ok(())
}

#[tokio::test]
async fn a_backup_that_fails_leaves_the_one_before_it_and_no_other_file() -> Result {
    let cluster = Operator::of(1).await?;
    cluster.ok("certs issue --role client impostor").await;
    fs::copy(
        cluster.shell.path("impostor/client.toml"),
        cluster.shell.path("impostor/admin.toml"),
    )?;
    let before = file_of(&[Item::End])?;
    fs::write(cluster.shell.path("backup"), &before)?;

    cluster.run("backup backup --dir impostor").await.fails(2, &["role client"]);
    cluster.run("backup impostor").await.fails(2, &["not a plain file"]);
    cluster.run("backup missing/backup").await.fails(2, &["cannot write"]);
    cluster.run("backup impostor/client.key").await.fails(2, &["other than a backup"]);
    assert_eq!(fs::read(cluster.shell.path("backup"))?, before);
    assert_eq!(cluster.shell.path("").read_dir()?.count(), 2);
    Ok(())
}

#[tokio::test]
async fn a_backup_names_the_region_whose_quorum_is_down() -> Result {
    let cluster = Operator::of(3).await?;
    cluster.ok("region create heavy --size 64 --model abd --quorum weighted:n1=1,n2=1,n3=5:read=4:write=4").await;
    cluster.kill(dsm_harness::Node(3)).await?;
    cluster.run("backup backup").await.fails(3, &["too few", "region \"heavy\""]);
    Ok(())
}
