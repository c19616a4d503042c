//! A config or a calibration is usable, or is refused in one line.
#![no_main]

use aegis_daemon::calibration::Calibration;
use aegis_daemon::config::{Config, WAITS};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let turn = Config::default().turn;
    let config = Config::parse("file", bytes)
        .map(|config| config.waits)
        .map_err(|error| error.to_string());
    let calibration = Calibration::parse(bytes)
        .map(|it| it.waits(3, turn))
        .map_err(|error| error.to_string());
    for outcome in [config, calibration] {
        match outcome {
            Ok(waits) => {
                assert!(waits.is_sorted() && waits.iter().all(|wait| WAITS.contains(wait)))
            }
            Err(reason) => assert!(!reason.contains(char::is_control)),
        }
    }
});
