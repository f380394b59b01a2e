//! Internal to dsm: pages, regions and the replicated state machine, without I/O.
