//! The files that a demo is asked to write.

use std::fs::File;
use std::io::{self, Write};
use std::path::Path;

use anyhow::{Context, Result};

use crate::output;

fn advice(path: &Path) -> String {
    format!("cannot write {path:?}; choose a file in a folder that you can write to")
}

/// Fails before the demo runs if the file could not be written after it. It changes nothing.
pub fn check_writable(path: &Path) -> Result<()> {
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty());
    let opened = match path.metadata() {
        // Opening and closing a pipe would end it for its reader.
        Ok(metadata) if !metadata.is_file() && !metadata.is_dir() => return Ok(()),
        Ok(_) => File::options().append(true).open(path),
        Err(_) => tempfile::tempfile_in(folder.unwrap_or(Path::new("."))),
    };
    opened.map(drop).with_context(|| advice(path))
}

pub fn save(path: &Path, write: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> Result<()> {
    File::create(path).and_then(|mut file| write(&mut file)).with_context(|| advice(path))?;
    output::note(format_args!("Wrote {}", output::path(path)));
    Ok(())
}
