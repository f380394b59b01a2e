//! Any bytes are read as a backup to its end, or refused.

#![no_main]

use dsm_admin::backup::{ReadError, Reader, Writer};
use dsm_wire::backup::Item;
use dsm_wire::codec;

fn read(file: &[u8]) -> Result<(), ReadError> {
    let mut reader = Reader::new(file)?;
    while reader.read()? != Item::End {}
    Ok(())
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    read(bytes).ok();
    // The checksums would keep nearly every input from what lies behind them.
    let mut file = Vec::new();
    let mut writer = Writer::new(&mut file);
    for item in codec::decode_all::<Item>(bytes).flatten() {
        writer.write(&item).ok();
    }
    read(&file).ok();
});
