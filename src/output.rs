//! Writing to standard output and standard error, either of which may be closed or full.

use std::fmt::Display;
use std::io::{self, Write};
use std::path::Path;
use std::time::Duration;

use anyhow::{Result, bail};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use crate::exit::Exit;

/// Writes to standard output, and says whether anyone is still reading.
pub fn bytes(bytes: &[u8]) -> Result<bool> {
    let mut stdout = io::stdout().lock();
    match stdout.write_all(bytes).and_then(|()| stdout.flush()) {
        Ok(()) => Ok(true),
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(false),
        Err(error) => bail!(Exit::Unknown.because(format!("cannot print the result: {error}"))),
    }
}

/// Prints a line of the result.
pub fn line(text: impl Display) -> Result<()> {
    bytes(format!("{text}\n").as_bytes()).map(drop)
}

/// Prints rows in aligned columns.
pub fn table<const N: usize>(rows: impl IntoIterator<Item = [String; N]>) -> Result<()> {
    let rows: Vec<[String; N]> = rows.into_iter().collect();
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max();
    let widths: [usize; N] = std::array::from_fn(|column| width(column).unwrap_or(0));
    rows.iter().try_for_each(|row| {
        let cells = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  "));
        line(cells.collect::<String>().trim_end())
    })
}

/// Prints a line of progress or an error.
pub fn note(text: impl Display) {
    begin_note(format_args!("{text}\n"));
}

/// Prints the start of a line that a later [`note`] ends.
pub fn begin_note(text: impl Display) {
    io::stderr().write_all(text.to_string().as_bytes()).ok();
}

/// A progress bar for a transfer. It shows only on a terminal, and goes when it is dropped.
pub fn progress(total: u64) -> ProgressBar {
    let style = ProgressStyle::with_template("{wide_bar} {bytes}/{total_bytes} {bytes_per_sec}");
    match style {
        Ok(style) if total > dsm_client::MAX_ACCESS as u64 => {
            ProgressBar::new(total).with_style(style).with_finish(ProgressFinish::AndClear)
        }
        _ => ProgressBar::hidden(),
    }
}

/// A path as it was given, but with control characters escaped, so that it stays one plain line.
pub fn path(path: &Path) -> String {
    let shown = |c: char| if c.is_control() { c.escape_default().collect() } else { c.to_string() };
    path.to_string_lossy().chars().map(shown).collect()
}

/// A path as one word of a shell command.
pub fn shell_word(word: &Path) -> String {
    let text = path(word);
    let is_plain = text.chars().all(|c| c.is_alphanumeric() || "/._-".contains(c));
    if is_plain { text } else { format!("'{}'", text.replace('\'', r"'\''")) }
}

/// A count with its thousands set apart.
pub fn count(count: u64) -> String {
    indicatif::HumanCount(count).to_string()
}

/// A time in milliseconds, with the decimals that matter at its size.
pub fn millis(time: Duration) -> String {
    let millis = time.as_secs_f64() * 1e3;
    let decimals = [10.0, 1.0].into_iter().filter(|&bound| millis < bound).count();
    format!("{millis:.decimals$} ms")
}
