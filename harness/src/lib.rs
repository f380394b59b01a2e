//! Internal to dsm: local clusters, a fault proxy and recorded workloads.
