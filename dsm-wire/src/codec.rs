//! The one place that knows bincode. Everything on the wire and on disk passes through here.

use bincode::config::Config;
use serde::Serialize;
use serde::de::DeserializeOwned;

/// Bounds what a length field can make the decoder allocate. bincode counts each integer at its
/// full width, so this is several times the largest frame.
const LIMIT: usize = 32 << 20;

fn config() -> impl Config {
    bincode::config::standard().with_limit::<LIMIT>()
}

/// The bytes are not an encoding of the expected type.
#[derive(Debug, thiserror::Error)]
pub enum DecodeError {
    /// They break off, or hold something impossible.
    #[error("the bytes do not decode: {0}")]
    Invalid(String),
    /// They go on after the value has ended.
    #[error("{0} bytes are left over after the value")]
    Trailing(usize),
}

/// Appends a value's encoding to `buffer`.
///
/// # Panics
///
/// If the type cannot be encoded at all, such as a sequence of unknown length. No value of a dsm
/// type can cause that.
pub fn encode_into<T: Serialize>(value: &T, buffer: &mut Vec<u8>) {
    bincode::serde::encode_into_std_write(value, buffer, config()).expect("dsm's types all encode");
}

/// A value's encoding.
pub fn encode<T: Serialize>(value: &T) -> Vec<u8> {
    let mut buffer = Vec::new();
    encode_into(value, &mut buffer);
    buffer
}

/// Decodes the value at the front of `bytes`, and returns it with the length of its encoding.
pub fn decode_prefix<T: DeserializeOwned>(bytes: &[u8]) -> Result<(T, usize), DecodeError> {
    // This decoder lends byte strings out of its input, so a page is copied only once.
    bincode::serde::borrow_decode_from_slice(bytes, config())
        .map_err(|error| DecodeError::Invalid(error.to_string()))
}

/// Decodes a value that takes up all of `bytes`.
pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, DecodeError> {
    match decode_prefix(bytes)? {
        (value, used) if used == bytes.len() => Ok(value),
        (_, used) => Err(DecodeError::Trailing(bytes.len() - used)),
    }
}

/// Decodes values one after another until `bytes` is used up, or one of them is invalid.
pub fn decode_all<T: DeserializeOwned>(
    mut bytes: &[u8],
) -> impl Iterator<Item = Result<T, DecodeError>> {
    std::iter::from_fn(move || {
        let rest = std::mem::take(&mut bytes);
        (!rest.is_empty()).then(|| {
            let (value, used) = decode_prefix(rest)?;
            bytes = &rest[used..];
            Ok(value)
        })
    })
}

/// The first half of the SHA-256 of some bytes.
pub(crate) fn digest(bytes: &[u8]) -> [u8; 16] {
    let digest = ring::digest::digest(&ring::digest::SHA256, bytes);
    std::array::from_fn(|at| digest.as_ref()[at])
}
