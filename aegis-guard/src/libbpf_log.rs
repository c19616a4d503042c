//! Keeps libbpf's messages, which can hold a whole verifier log, out of the user's way.

use std::sync::Mutex;

use aegis_feed::text::printable;
use libbpf_rs::PrintLevel;

static FIRST_WARNING: Mutex<Option<String>> = Mutex::new(None);

fn on_message(_: PrintLevel, message: String) {
    for line in message.lines() {
        tracing::debug!("{}", printable(line));
    }
    if let Ok(mut first) = FIRST_WARNING.lock() {
        let line = message.lines().next().unwrap_or_default();
        first.get_or_insert_with(|| printable(line.trim_start_matches("libbpf: ")));
    }
}

/// Sends libbpf's warnings to the debug log from now on.
pub fn capture() {
    take_first_warning();
    libbpf_rs::set_print(Some((PrintLevel::Warn, on_message)));
}

/// Puts libbpf's own account of a failure, if it gave one, in place of the bare error number.
pub fn explained(error: libbpf_rs::Error) -> anyhow::Error {
    take_first_warning().map_or_else(|| error.into(), anyhow::Error::msg)
}

/// The first line of the first warning since [`capture`]. Later ones tend to be its consequences.
fn take_first_warning() -> Option<String> {
    FIRST_WARNING.lock().ok()?.take()
}
