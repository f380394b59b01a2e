//! A cached read of a map from Python, beside redis-py's `GET` with its parser in C.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use serde::Deserialize;
use tokio::process::Command;

use super::Scores;
use crate::lab::Lab;
use crate::race::Unit;
use crate::systems::{Dsm, Redis};

/// What `python/hit.py` prints.
#[derive(Deserialize)]
struct Timed {
    version: String,
    rounds: Vec<(f64, f64)>,
}

pub async fn hit(lab: &Lab) -> Result<Scores> {
    let python = std::env::var_os("DSM_PYTHON");
    let python = python.context("DSM_PYTHON is not set; start this through bench/run")?;
    let dsm = lab.dsm().await?;
    let redis = Redis::start().await?;
    let mut script = Command::new(&python);
    script.arg(Path::new(env!("CARGO_MANIFEST_DIR")).join("python/hit.py"));
    script.arg(dsm.cluster.folder().path()).arg(redis.port().to_string());
    script.arg(lab.rounds(11).to_string()).kill_on_drop(true);
    let output = script.output().await.with_context(|| format!("cannot run {python:?}"))?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));

    let Timed { version, rounds } = serde_json::from_slice(&output.stdout)?;
    let mut scores = Scores::new(Unit::Time("ns"));
    for (ours, theirs) in rounds {
        scores.add(Dsm::NAME, ours);
        scores.add(&format!("redis-py {version}"), theirs);
    }
    Ok(scores)
}
