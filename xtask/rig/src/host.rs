//! Loads `libaegis.so` and calls it as a collector does. `sinsp-example` cannot reload, or ask for metrics.

use std::collections::BTreeMap;
use std::ffi::{CStr, CString, c_char};
use std::ptr::{null, null_mut};

use anyhow::{Context, Result, ensure};
use falco_plugin_api::*;
use libloading::Library;

/// Where the guest has the plugin.
pub const PLUGIN: &str = "/job/bin/libaegis.so";
/// An event's header, the lengths of its three parameters, and the first of them.
const NAME_OFFSET: usize = 26 + 12 + 4;

type State = *mut ss_plugin_t;
type Owner = *mut ss_plugin_owner_t;

/// A plugin that has been initialised.
pub struct Host {
    state: State,
    library: Library,
}

// SAFETY: Falco, too, asks for metrics from other threads than the one that opens the capture.
unsafe impl Sync for Host {}

unsafe extern "C-unwind" fn no_error(_: Owner) -> *const c_char {
    null()
}

unsafe extern "C-unwind" fn no_pool(
    _: Owner,
    _: ss_plugin_routine_fn_t,
    _: *mut ss_plugin_routine_state_t,
) -> *mut ss_plugin_routine_t {
    null_mut()
}

unsafe extern "C-unwind" fn no_routine(_: Owner, _: *mut ss_plugin_routine_t) -> ss_plugin_rc {
    ss_plugin_rc_SS_PLUGIN_FAILURE
}

unsafe extern "C-unwind" fn print_event(
    _: Owner,
    event: *const ss_plugin_event,
    _: *mut c_char,
) -> ss_plugin_rc {
    // SAFETY: the plugin gives a whole event, which is as long as its header says.
    let bytes = unsafe { std::slice::from_raw_parts(event.cast::<u8>(), (*event).len as usize) };
    println!(
        "{}",
        String::from_utf8_lossy(&bytes[NAME_OFFSET..]).replace('\0', " ")
    );
    ss_plugin_rc_SS_PLUGIN_SUCCESS
}

/// Calls one of the plugin's functions, given its signature.
macro_rules! call {
    ($library:expr, $name:ident($($argument:expr => $type:ty),*) -> $result:ty) => {{
        let (library, name) = (&$library, stringify!($name).as_bytes());
        // SAFETY: each use gives the plugin API's signature, and pointers that outlive the call.
        unsafe { library.get::<unsafe extern "C" fn($($type),*) -> $result>(name).map(|function| function($($argument),*)) }
    }};
}

impl Host {
    /// All that a dry run or a validation does.
    pub fn load(config: &str) -> Result<Self> {
        crate::in_guest()?;
        let config = CString::new(config)?;
        // SAFETY: the library has no initialisers, and all zeros is an input with no callbacks.
        let (library, mut input) = unsafe {
            (
                Library::new(PLUGIN)?,
                std::mem::zeroed::<ss_plugin_init_input>(),
            )
        };
        input.config = config.as_ptr();
        input.get_owner_last_error = Some(no_error);
        let mut outcome = 0;
        let state = call!(library, plugin_init(&input => *const ss_plugin_init_input, &mut outcome => *mut i32) -> State)?;
        let host = Self { state, library };
        host.check(outcome).map(|()| host)
    }

    fn check(&self, outcome: ss_plugin_rc) -> Result<()> {
        let error =
            call!(self.library, plugin_get_last_error(self.state => State) -> *const c_char)?;
        // SAFETY: the plugin returns a string that lasts until its next failure.
        let error = unsafe { CStr::from_ptr(error) }.to_string_lossy();
        ensure!(outcome == ss_plugin_rc_SS_PLUGIN_SUCCESS, "{error}");
        Ok(())
    }

    fn set_handler(&self, handler: ss_plugin_async_event_handler_t) -> Result<()> {
        self.check(call!(self.library, plugin_set_async_event_handler(
            self.state => State, null_mut() => Owner, handler => ss_plugin_async_event_handler_t
        ) -> i32)?)
    }

    fn notify(&self, is_opening: bool) -> Result<()> {
        let mut routine = ss_plugin_routine_vtable {
            subscribe: Some(no_pool),
            unsubscribe: Some(no_routine),
        };
        // SAFETY: all zeros is a table of functions with none in it.
        let (mut reader, mut writer) = unsafe { std::mem::zeroed() };
        let input = ss_plugin_capture_listen_input {
            owner: null_mut(),
            routine: &mut routine,
            table_reader_ext: &mut reader,
            table_writer_ext: &mut writer,
            get_owner_last_error: Some(no_error),
        };
        type Input = *const ss_plugin_capture_listen_input;
        self.check(match is_opening {
            true => call!(self.library, plugin_capture_open(self.state => State, &input => Input) -> i32)?,
            false => call!(self.library, plugin_capture_close(self.state => State, &input => Input) -> i32)?,
        })
    }

    /// Opens a live capture. Events go to standard output.
    pub fn open(&self) -> Result<()> {
        self.set_handler(Some(print_event))?;
        self.notify(true)
    }

    /// Opens a capture file, which has no handler for events.
    pub fn replay(&self) -> Result<()> {
        self.notify(true)
    }

    /// Closes either.
    pub fn close(&self) -> Result<()> {
        self.set_handler(None)?;
        self.notify(false)
    }

    /// The plugin's metrics, by name.
    pub fn metrics(&self) -> Result<BTreeMap<String, f64>> {
        let mut count = 0;
        let first = call!(self.library, plugin_get_metrics(self.state => State, &mut count => *mut u32) -> *const ss_plugin_metric)?;
        // SAFETY: the plugin gives as many as it says, each with a static name and its value's type.
        let read = |index: usize| unsafe {
            let metric = first.add(index).as_ref().context("there are no metrics")?;
            let is_whole =
                metric.value_type == ss_plugin_metric_value_type_SS_PLUGIN_METRIC_VALUE_TYPE_U64;
            let value = if is_whole {
                metric.value.u64_ as f64
            } else {
                metric.value.d
            };
            Ok((CStr::from_ptr(metric.name).to_str()?.into(), value))
        };
        (0..count as usize).map(read).collect()
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        let _ = call!(self.library, plugin_destroy(self.state => State) -> ());
    }
}
