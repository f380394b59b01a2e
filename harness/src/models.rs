//! The models of regions, and the check that each must pass.

use dsm_checker as checker;
use dsm_client::Model;

use crate::{Result, wait_for};

/// The models that need only one node.
pub const GOSSIP_MODELS: [Model; 4] =
    [Model::Causal, Model::CausalMemory, Model::Pram, Model::Slow];

/// What a model promises of plain reads and writes. `None` if it promises nothing to a program that
/// does not synchronize.
pub fn promise_of(model: Model) -> Option<checker::Model> {
    model.to_string().parse().ok()
}

/// Reads what has been acknowledged. `is_right` gives `None` if its read failed, and is then asked again.
///
/// # Panics
///
/// If a read gives wrong bytes. Only a replica of a gossip region may be behind for a while.
pub async fn read_back(
    model: Model,
    what: &str,
    mut is_right: impl AsyncFnMut() -> Option<bool>,
) -> Result<()> {
    let find = async || {
        let is_right = is_right().await?;
        assert!(is_right || GOSSIP_MODELS.contains(&model), "expected {what}");
        is_right.then_some(())
    };
    wait_for(what, find).await
}
