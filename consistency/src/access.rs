//! What a client's certificate lets it do to regions.
//!
//! A certificate with no patterns may use every region. One with patterns may use only the regions whose names match
//! them, some perhaps only for reading. A region keeps its name for life, and its id is never reused. So a node that has
//! once found a request allowed need not look again while the request waits.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::{Name, NameError};

/// The most patterns in one certificate, and the most bytes in all of them. A certificate must fit in a handshake.
const MAX_PATTERNS: usize = 64;
const MAX_PATTERN_BYTES: usize = 4096;
const WILDCARD: char = '*';

/// What may be done to a region. `Write` includes `Read`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Access {
    /// Find, list, read, cache and watch it.
    Read,
    /// Also create, change, lock and delete it.
    Write,
}

/// A region's name, or a prefix of names and then `*`. It displays in quotes.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Pattern(Name);

/// Why some text is not a [`Pattern`], or some patterns are not [`Rights`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum PatternError {
    /// It could match no name.
    #[error("a pattern is a region's name, or a prefix and '*', and {0}")]
    Name(#[from] NameError),
    /// It has a wildcard that is not its last character.
    #[error(
        "the pattern {0} has a '*' before its end; give a region's name, or a prefix and one '*', as in 'billing-*'"
    )]
    Wildcard(Name),
    /// There are too many.
    #[error(
        "a certificate has at most {MAX_PATTERNS} patterns, of {MAX_PATTERN_BYTES} bytes in all, not {count} of {bytes}; cover several names with one prefix"
    )]
    TooMany {
        /// How many there are.
        count: usize,
        /// Their length.
        bytes: usize,
    },
}

impl Pattern {
    /// The text, without quotes.
    pub fn as_str(&self) -> &str {
        self.0.as_str()
    }

    fn matches(&self, region: &Name) -> bool {
        match self.as_str().strip_suffix(WILDCARD) {
            Some(prefix) => region.as_str().starts_with(prefix),
            None => self.0 == *region,
        }
    }
}

impl FromStr for Pattern {
    type Err = PatternError;

    fn from_str(text: &str) -> Result<Self, PatternError> {
        let name: Name = text.parse()?;
        if text.strip_suffix(WILDCARD).unwrap_or(text).contains(WILDCARD) {
            return Err(PatternError::Wildcard(name));
        }
        Ok(Self(name))
    }
}

impl fmt::Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The patterns of one certificate. The default has none, and so allows everything.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rights(Arc<BTreeMap<Pattern, Access>>);

impl Rights {
    /// A pattern that comes twice gets the greater access.
    pub fn new(grants: impl IntoIterator<Item = (Pattern, Access)>) -> Result<Self, PatternError> {
        let mut patterns = BTreeMap::new();
        for (pattern, access) in grants {
            let held = patterns.entry(pattern).or_insert(access);
            *held = access.max(*held);
        }
        let count = patterns.len();
        let bytes = patterns.keys().map(|pattern| pattern.as_str().len()).sum();
        if count > MAX_PATTERNS || bytes > MAX_PATTERN_BYTES {
            return Err(PatternError::TooMany { count, bytes });
        }
        Ok(Self(Arc::new(patterns)))
    }

    /// Whether there are any patterns.
    pub fn is_restricted(&self) -> bool {
        !self.0.is_empty()
    }

    /// The patterns, in order.
    pub fn grants(&self) -> impl Iterator<Item = (&Pattern, Access)> {
        self.0.iter().map(|(pattern, &access)| (pattern, access))
    }

    /// Whether any one pattern gives this access to the region.
    pub fn allows(&self, region: &Name, wanted: Access) -> bool {
        !self.is_restricted()
            || self.grants().any(|(pattern, access)| access >= wanted && pattern.matches(region))
    }

    /// Whether there can be a region that may be changed.
    pub fn allows_any_write(&self) -> bool {
        !self.is_restricted() || self.grants().any(|(_, access)| access == Access::Write)
    }
}

/// Whom a session belongs to: a digest of the name, the role and the patterns in a certificate.
///
/// A call may name a lock that its session holds, and not that lock's region. So a certificate with the same name and
/// fewer rights must count as another owner.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Owner(pub [u8; 16]);

#[cfg(test)]
mod tests {
    use super::Access::{Read, Write};
    use super::*;

    fn rights(grants: &[(&str, Access)]) -> Result<Rights, PatternError> {
        Rights::new(grants.iter().map(|&(pattern, access)| (pattern.parse().unwrap(), access)))
    }

    fn access(rights: &Rights, region: &str) -> Option<Access> {
        [Write, Read].into_iter().find(|&access| rights.allows(&region.parse().unwrap(), access))
    }

    #[test]
    fn a_region_gets_the_greatest_access_of_the_patterns_that_match_it() {
        let grants = [("bill-*", Write), ("b*", Read), ("flag", Write), ("flag", Read)];
        let rights = rights(&grants).unwrap();
        for region in ["bill-", "bill-é*", "flag"] {
            assert_eq!(access(&rights, region), Some(Write), "{region}");
        }
        for region in ["b", "bill"] {
            assert_eq!(access(&rights, region), Some(Read), "{region}");
        }
        for region in ["Bill-1", "abill-1", "flags", "fla", "*"] {
            assert_eq!(access(&rights, region), None, "{region}");
        }
    }

    #[test]
    fn no_pattern_allows_everything_and_a_lone_wildcard_matches_everything() {
        assert_eq!(access(&Rights::default(), "any"), Some(Write));
        let reader = rights(&[("*", Read)]).unwrap();
        assert_eq!((access(&reader, "any"), reader.allows_any_write()), (Some(Read), false));
    }

    #[test]
    fn bad_patterns_and_too_many_are_refused() {
        for text in ["", "*a", "a*b", "a**", "a\n*", &"a".repeat(256)] {
            assert!(text.parse::<Pattern>().is_err(), "{text:?}");
        }
        let many = |count: usize, len: usize| {
            Rights::new((0..count).map(|at| (format!("{at:len$}").parse().unwrap(), Read)))
        };
        assert!(many(64, 64).is_ok() && many(65, 2).is_err() && many(64, 65).is_err());
    }
}
