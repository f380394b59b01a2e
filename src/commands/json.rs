//! The values of `dsm map` and `dsm queue`. They pass through as text, so no number is rounded.

use std::io::Read;

use anyhow::{Context, Result, ensure};
use dsm_consistency::limits::MAX_VALUE;
use serde_json::value::RawValue;

pub type Json = Box<RawValue>;

fn too_large() -> String {
    format!("a value is at most {MAX_VALUE} bytes (1 MiB); split it up")
}

/// Checks an argument, or for `-` all of standard input.
pub fn argument(text: String) -> Result<Json> {
    let text = if text == "-" { standard_input()? } else { text };
    ensure!(text.len() <= MAX_VALUE, too_large());
    serde_json::from_str(&text).map_err(|error| {
        anyhow::anyhow!(
            "the value is not JSON: {error}; text needs its own quotes, as in '\"ada\"'"
        )
    })
}

/// Reads no more than it takes to tell that a value is too large.
fn standard_input() -> Result<String> {
    const BYTE_ORDER_MARK: &str = "\u{feff}";
    const SLACK: usize = 16;
    let mut bytes = Vec::new();
    let mut input = std::io::stdin().take((MAX_VALUE + SLACK) as u64);
    input.read_to_end(&mut bytes).context("cannot read standard input")?;
    ensure!(input.limit() > 0, too_large());
    let text = str::from_utf8(&bytes).context("the value is not JSON, which is UTF-8 text")?;
    Ok(text.strip_prefix(BYTE_ORDER_MARK).unwrap_or(text).trim_ascii().to_owned())
}

/// A value on one line. A line break in JSON can only be white space between its tokens.
pub fn one_line(value: &RawValue) -> String {
    value.get().replace(['\r', '\n'], " ")
}
