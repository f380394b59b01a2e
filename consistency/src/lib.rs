//! Pages, regions, objects and the protocols that keep them consistent, without I/O.
//!
//! This crate is internal to dsm: its interface may change in any release.
//!
//! Nothing here reads a clock, a socket or a disk. Time is an argument, `handle_*` methods feed
//! events in, and the caller carries out what they return.

pub mod access;
mod census;
mod diff;
mod format;
pub mod gossip;
pub mod group;
mod ids;
pub mod lease;
pub mod limits;
pub mod log;
mod memory;
mod model;
mod name;
pub mod object;
mod page;
mod page_ranges;
mod persistent;
mod refusal;
mod region;

pub use census::allocated;
pub use diff::{Diff, Run, WriteBuffer};
pub use format::{Format, Versioned};
pub use group::GroupId;
pub use ids::{
    FencingToken, LogIndex, Moment, NodeId, PageNumber, RegionId, RequestId, Sequence, SessionId,
    TableVersion, Term, Version,
};
pub use memory::{ChangedPages, Memory, PAGE_SIZE, PageSpan, WrittenPage, page_spans, pages_of};
pub use model::{Engine, Feature, MODELS, Model, ParseModelError};
pub use name::{Name, NameError};
pub use page::PageImage;
pub use page_ranges::{PageRanges, page_range};
pub use refusal::Refusal;
pub use region::{RegionInfo, RegionSpec, Registers};
