//! Internal to dsm: the node daemon, as a library.
