//! The models of regions, and the check that each must pass.

use dsm_checker as checker;
use dsm_client::Model;

/// The models that need only one node.
pub const GOSSIP_MODELS: [Model; 4] =
    [Model::Causal, Model::CausalMemory, Model::Pram, Model::Slow];

/// What a model promises of plain reads and writes. `None` if it promises nothing to a program that
/// does not synchronize.
pub fn promise_of(model: Model) -> Option<checker::Model> {
    model.to_string().parse().ok()
}
