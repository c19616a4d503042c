//! The functions that the collector calls. Each passes the call on to the SDK's.
//!
//! The SDK could export its own, but they let a panic unwind into the collector, and they share one
//! buffer of metrics between the two threads that Falco asks from. These catch, and take turns.

use std::cell::Cell;
use std::ffi::c_char;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::ptr::{null, null_mut};
use std::sync::{Mutex, PoisonError};

use anyhow::{Result, anyhow};
use falco_plugin::api::{
    plugin_api, ss_plugin_async_event_handler_t, ss_plugin_capture_listen_input,
    ss_plugin_init_input, ss_plugin_metric, ss_plugin_owner_t, ss_plugin_rc,
    ss_plugin_rc_SS_PLUGIN_FAILURE as FAILURE, ss_plugin_set_config_input, ss_plugin_t,
};
use falco_plugin::static_plugin;

use crate::Aegis;
use crate::figures::MAX_METRICS;

// The SDK is for API 3.11. We use nothing past 3.10, which the libraries 0.20 have.
static_plugin!(AEGIS_SDK @ unsafe { 3; 10; 0 } = Aegis);

static TURN: Mutex<()> = Mutex::new(());

/// Runs `work`, and makes an error of a panic.
pub fn contain<T>(work: impl FnOnce() -> T) -> Result<T> {
    catch_unwind(AssertUnwindSafe(work))
        .map_err(|_| anyhow!("the plugin has hit a bug; please report it"))
}

fn in_turn<T>(fallback: T, call: impl FnOnce(&plugin_api) -> Option<T>) -> T {
    let _turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
    contain(|| call(&AEGIS_SDK))
        .ok()
        .flatten()
        .unwrap_or(fallback)
}

/// Each line is an export, the SDK's function for it, and what it returns after a panic.
macro_rules! export {
    ($($name:ident($($argument:ident: $type:ty),*) -> $result:ty = $($field:ident).+, or $fallback:expr;)*) => {$(
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name($($argument: $type),*) -> $result {
            // SAFETY: the collector calls this as the plugin API says, which is all that the SDK asks.
            in_turn($fallback, |sdk| Some(unsafe { sdk.$($field).+?($($argument),*) }))
        }
    )*};
}

type State = *mut ss_plugin_t;
type Text = *const c_char;
type Listen = *const ss_plugin_capture_listen_input;

export! {
    plugin_get_required_api_version() -> Text = get_required_api_version, or null();
    plugin_get_version() -> Text = get_version, or null();
    plugin_get_name() -> Text = get_name, or null();
    plugin_get_description() -> Text = get_description, or null();
    plugin_get_contact() -> Text = get_contact, or null();
    plugin_get_init_schema(kind: *mut u32) -> Text = get_init_schema, or null();
    plugin_destroy(state: State) -> () = destroy, or ();
    plugin_get_last_error(state: State) -> Text = get_last_error, or null();
    plugin_set_config(state: State, input: *const ss_plugin_set_config_input) -> ss_plugin_rc = set_config, or FAILURE;
    plugin_get_async_event_sources() -> Text = __bindgen_anon_4.get_async_event_sources, or null();
    plugin_get_async_events() -> Text = __bindgen_anon_4.get_async_events, or null();
    plugin_set_async_event_handler(
        state: State, owner: *mut ss_plugin_owner_t, handler: ss_plugin_async_event_handler_t
    ) -> ss_plugin_rc = __bindgen_anon_4.set_async_event_handler, or FAILURE;
    plugin_capture_open(state: State, input: Listen) -> ss_plugin_rc = __bindgen_anon_5.capture_open, or FAILURE;
    plugin_capture_close(state: State, input: Listen) -> ss_plugin_rc = __bindgen_anon_5.capture_close, or FAILURE;
}

#[unsafe(no_mangle)]
unsafe extern "C" fn plugin_init(
    input: *const ss_plugin_init_input,
    outcome: *mut ss_plugin_rc,
) -> State {
    // SAFETY: the collector gives a valid input, and a place for the outcome.
    in_turn(null_mut(), |sdk| unsafe {
        *outcome = FAILURE;
        Some(sdk.init?(input, outcome))
    })
}

/// The collector reads the metrics after the call has returned, so each thread gets its own copy.
#[unsafe(no_mangle)]
unsafe extern "C" fn plugin_get_metrics(state: State, count: *mut u32) -> *mut ss_plugin_metric {
    thread_local! {
        // SAFETY: a metric is a C struct of numbers and a pointer, and all zeros is a valid one.
        static COPY: Cell<[ss_plugin_metric; MAX_METRICS]> = const { unsafe { std::mem::zeroed() } };
    }
    // SAFETY: the collector gives our state, and a place for the count. The SDK returns as many
    // metrics as it says, and they last until its next call, which waits for this turn to end.
    in_turn(null_mut(), |sdk| unsafe {
        let mut given = 0;
        *count = 0;
        let metrics = sdk.get_metrics?(state, &mut given);
        let copy = COPY.with(Cell::as_ptr).cast::<ss_plugin_metric>();
        *count = given.min(MAX_METRICS as u32);
        (*count > 0).then(|| copy.copy_from(metrics, *count as usize))?;
        Some(copy)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_panic_becomes_the_fallback_and_the_next_call_works() {
        assert_eq!(in_turn(FAILURE, |_| panic!("a bug")), FAILURE);
        // SAFETY: it takes nothing, and returns a static string.
        let version = unsafe { std::ffi::CStr::from_ptr(plugin_get_required_api_version()) };
        assert_eq!(version, c"3.10.0");
    }
}
