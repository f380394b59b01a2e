//! The values of arguments, as people write them.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::ensure;
use dsm_consistency::limits::TIMES_TO_LIVE;
use dsm_consistency::{MODELS, Name, Refusal};
use dsm_wire::config::Address;
use dsm_wire::{ByteSize, ParseSizeError};

/// The help of `--model`.
pub fn models() -> String {
    MODELS.map(|model| model.to_string()).join(", ")
}

/// A size or an offset.
pub fn size(text: &str) -> Result<u64, ParseSizeError> {
    text.parse().map(|ByteSize(bytes)| bytes)
}

/// A node's `host:port`.
pub fn address(text: &str) -> anyhow::Result<Address> {
    let address = Address::try_from(text.to_owned())?;
    ensure!(
        !address.as_str().parse().is_ok_and(|it: SocketAddr| it.ip().is_unspecified()),
        "nobody can reach a node at a wildcard address; give its host's. `cluster init` takes the wildcard as --listen"
    );
    Ok(address)
}

/// A new node's name.
pub fn node_name(text: &str) -> anyhow::Result<Name> {
    ensure!(
        text.starts_with(char::is_alphanumeric)
            && text.chars().all(|c| c.is_alphanumeric() || "-_.".contains(c)),
        "a node's name is also its folder's; begin with a letter or a digit, and use only those, \
         '-', '_' and '.'"
    );
    Ok(text.parse()?)
}

/// A 64-bit word, in decimal or hexadecimal.
pub fn word(text: &str) -> Result<u64, String> {
    let text = text.trim().to_ascii_lowercase().replace('_', "");
    let parsed = text.strip_prefix("0x").map_or(text.parse(), |hex| u64::from_str_radix(hex, 16));
    parsed.map_err(|_| format!("give a whole number from 0 to {}, like 42 or 0x2a", u64::MAX))
}

/// What to add to a word. A negative amount wraps around, and so subtracts.
pub fn amount(text: &str) -> Result<u64, String> {
    text.strip_prefix('-').map_or(word(text), |less| word(less).map(u64::wrapping_neg))
}

/// A time. With no unit, it is seconds.
pub fn duration(text: &str) -> Result<Duration, String> {
    let text = text.trim().to_ascii_lowercase();
    let seconds = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    (seconds.or_else(|| humantime::parse_duration(&text).ok()))
        .ok_or_else(|| "give a time like 500ms, 5s or 2m".to_owned())
}

/// A time to live.
pub fn ttl(text: &str) -> Result<Duration, String> {
    let ttl = Some(duration(text)?).filter(|ttl| TIMES_TO_LIVE.contains(ttl));
    ttl.ok_or_else(|| Refusal::TimeToLive.to_string())
}

/// Bytes as pairs of hexadecimal digits, which may be spaced.
pub fn hex(text: &str) -> Result<Box<[u8]>, String> {
    let digits: String = text.to_ascii_lowercase().split_whitespace().collect();
    hex::decode(digits.strip_prefix("0x").unwrap_or(&digits))
        .map(Into::into)
        .map_err(|_| "give two hexadecimal digits for each byte, like 00ff2a".to_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn words_are_decimal_or_hexadecimal_and_take_no_unit() {
        assert_eq!((word("1_000"), word("0X2a"), amount("-1")), (Ok(1000), Ok(42), Ok(u64::MAX)));
        for text in ["", "-1", "4k", "1.0", "18446744073709551616"] {
            assert!(word(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_time_with_no_unit_is_seconds() {
        for text in ["1.5", "1500ms", "1500MS", "1s 500ms"] {
            assert_eq!(duration(text), Ok(Duration::from_millis(1500)), "{text}");
        }
        for text in ["", "-1", "inf", "nan", "soon"] {
            assert!(duration(text).is_err(), "{text}");
        }
    }
}
