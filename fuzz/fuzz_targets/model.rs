//! A model can be evaluated and written back, or is refused in one line.
#![no_main]

use aegis_learn::{Model, features};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    // With its checksum mended, a changed file gets further.
    let body = &bytes[..bytes.len().saturating_sub(4)];
    for bytes in [
        bytes,
        &[body, &crc32fast::hash(body).to_le_bytes()].concat(),
    ] {
        match Model::from_bytes("file", bytes) {
            Ok(model) => {
                model.network.action(&[features::MAX; features::COUNT]);
                model.for_kernel();
                model.to_bytes();
            }
            Err(error) => assert!(!error.to_string().contains(char::is_control)),
        }
    }
});
