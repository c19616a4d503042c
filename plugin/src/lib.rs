//! `libaegis.so`: turns Aegis on from inside Falco or sysdig.
//!
//! It is only a client. When the capture opens, it hands the collector's maps to the daemon
//! (`capture`). It then tells the collector what the daemon sees, as events (`alerts`) and as
//! metrics (`figures`). The collector calls in through `exports`.

#[cfg(panic = "abort")]
compile_error!("with `panic = \"abort\"`, a bug in the plugin would take the collector down");

mod alerts;
mod budget;
mod capture;
mod config;
mod driver;
mod event;
mod exports;
mod figures;

use std::ffi::CStr;

use anyhow::{Result, bail};
use falco_plugin::async_event::{AsyncEventPlugin, AsyncHandler};
use falco_plugin::base::{Json, Metric, Plugin};
use falco_plugin::listen::{CaptureListenInput, CaptureListenPlugin};
use falco_plugin::tables::TablesInput;

use capture::Capture;
use config::Config;
use figures::SharedFigures;

/// The collector's own log is off by default in most hosts, and the SDK's handle to it can outlive it.
fn say(text: impl std::fmt::Display) {
    aegis_launch::log::write(&format!("aegis: {text:#}"));
}

/// The plugin.
struct Aegis {
    config: Config,
    /// Given for a live capture only. A replay has none.
    handler: Option<AsyncHandler>,
    capture: Option<Capture>,
    figures: SharedFigures,
}

impl Plugin for Aegis {
    const NAME: &'static CStr = c"aegis";
    const PLUGIN_VERSION: &'static CStr =
        match CStr::from_bytes_with_nul(concat!(env!("CARGO_PKG_VERSION"), "\0").as_bytes()) {
            Ok(version) => version,
            Err(_) => panic!("the version has a zero byte"),
        };
    const DESCRIPTION: &'static CStr =
        c"Slows a flood of system calls, so that no event is dropped";
    const CONTACT: &'static CStr = c"The Aegis project";
    type ConfigType = Json<Config>;

    /// This also runs for dry runs and validation, so it touches nothing.
    fn new(_: Option<&TablesInput>, Json(config): Json<Config>) -> Result<Self> {
        log::set_max_level(log::LevelFilter::Off);
        Ok(Self {
            config: config.checked()?,
            handler: None,
            capture: None,
            figures: SharedFigures::default(),
        })
    }

    /// Takes effect when the capture next opens.
    fn set_config(&mut self, Json(config): Json<Config>) -> Result<()> {
        self.config = config.checked()?;
        Ok(())
    }

    fn get_metrics(&mut self) -> impl IntoIterator<Item = Metric> {
        self.figures.get().metrics()
    }
}

impl AsyncEventPlugin for Aegis {
    const ASYNC_EVENTS: &'static [&'static str] = &event::NAMES;
    const EVENT_SOURCES: &'static [&'static str] = &["syscall"];

    fn start_async(&mut self, handler: AsyncHandler) -> Result<()> {
        self.handler = Some(handler);
        Ok(())
    }

    /// The handler is void once this returns, so the thread that uses it ends here.
    fn stop_async(&mut self) -> Result<()> {
        (self.capture, self.handler) = (None, None);
        Ok(())
    }
}

impl CaptureListenPlugin for Aegis {
    /// An error from this stops the collector.
    fn capture_open(&mut self, _: &CaptureListenInput) -> Result<()> {
        self.capture = None;
        let Some(handler) = self.handler.clone() else {
            return Ok(());
        };
        let open = || Capture::open(&self.config, handler, self.figures.clone());
        match exports::contain(open).and_then(|opened| opened) {
            Ok(capture) => self.capture = Some(capture),
            Err(error) if self.config.required => bail!("protection is required, and {error:#}"),
            Err(error) => say(format_args!("this collector is NOT protected: {error:#}")),
        }
        Ok(())
    }

    fn capture_close(&mut self, _: &CaptureListenInput) -> Result<()> {
        self.capture = None;
        Ok(())
    }
}
