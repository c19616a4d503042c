//! A request survives the wire, or is refused in one short line. No reply harms a client.
#![no_main]

use aegis_feed::protocol::{Reply, Request, decode, encode};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let _ = decode::<Reply>(bytes);
    match decode::<Request>(bytes) {
        Ok(request) => {
            assert_eq!(decode(&encode(&request).unwrap()).as_ref(), Ok(&request));
            if let Request::Register { registration, .. } = request {
                let _ = registration.validate();
            }
        }
        Err(error) => {
            assert!(error.to_string().len() < 4096 && !error.to_string().contains(char::is_control))
        }
    }
});
