//! This package is the `dsm` command, and its library is empty. Programs link `dsm-client`.

/// Has the tests compile the code in the manual.
#[cfg(doctest)]
#[doc = include_str!("../README.md")]
#[doc = include_str!("../docs/client.md")]
#[doc = include_str!("../docs/objects.md")]
#[doc = include_str!("../docs/arrays.md")]
struct Manual;
