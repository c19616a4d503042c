//! An open capture: registers the collector's buffers, and keeps them registered from a thread.

use std::ffi::{CStr, CString, OsStr};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::thread::{self, JoinHandle};
use std::time::{Instant, SystemTime};

use aegis_feed::{FeedReport, Interrupter, Launch, Link};
use aegis_launch::{Launcher, Program};
use anyhow::{Context, Result, bail};
use falco_plugin::async_event::{AsyncEventPlugin, AsyncHandler};
use nix::libc;
use nix::sys::signal::SigSet;

use crate::alerts::Alerts;
use crate::config::Config;
use crate::driver::Driver;
use crate::event::{Event, Kind};
use crate::figures::{Figures, SharedFigures};
use crate::{Aegis, exports, say};

/// Dropping it ends the thread, and lets go of every descriptor.
pub struct Capture {
    stop: Option<Sender<()>>,
    interrupter: Interrupter,
    thread: Option<JoinHandle<()>>,
}

/// Tells the collector how things are.
struct Reporter {
    alerts: Alerts,
    handler: AsyncHandler,
    figures: SharedFigures,
    /// What the log last said.
    is_guarded: Option<bool>,
}

fn own_path() -> Option<PathBuf> {
    let mut info = std::mem::MaybeUninit::<libc::Dl_info>::zeroed();
    // SAFETY: `dladdr` fills in `info`, whose name is then null or lasts as long as this library.
    let name = unsafe {
        libc::dladdr(own_path as *const libc::c_void, info.as_mut_ptr());
        let name = info.assume_init().dli_fname;
        (!name.is_null()).then(|| CStr::from_ptr(name))
    };
    Some(OsStr::from_bytes(name?.to_bytes()).into())
}

fn launcher(config: &Config) -> Option<Box<dyn Launch>> {
    let program = config.program.clone();
    let program = program.map_or_else(|| Program::Installed(own_path()), Program::At);
    config
        .may_start_daemon()
        .then(|| Box::new(Launcher::new(program)) as _)
}

/// Why Aegis is not guarding the collector at all.
fn obstacle<'a>(answer: Result<&FeedReport, &'a str>) -> Option<&'a str> {
    answer.map_or_else(Some, |report| {
        report.fault().filter(|_| !report.status.is_guarding())
    })
}

impl Reporter {
    fn report(&mut self, answer: Result<&FeedReport, &str>) {
        let obstacle = obstacle(answer);
        if self.is_guarded.replace(obstacle.is_none()) != Some(obstacle.is_none()) {
            match obstacle {
                None => say("this collector is protected"),
                Some(reason) => say(format_args!("this collector is NOT protected: {reason}")),
            }
        }
        let events = self.alerts.hear(Instant::now(), answer);
        self.figures.set(self.alerts.figures().clone());
        for event in events {
            if let Err(error) = self.raise(&event) {
                say(format_args!("cannot raise {}: {error:#}", event.name()));
            }
        }
    }

    fn raise(&self, event: &Event) -> Result<()> {
        let name = CString::new(event.name())?;
        let mut raised = Aegis::async_event(&name, event.data.as_bytes());
        // The collector runs behind a flood. With a time, the event takes its place among the
        // thread's own: after its birth, and before its death if the collector is not yet past it.
        if let Some((tid, ago)) = event.thread {
            let now = SystemTime::UNIX_EPOCH.elapsed()?;
            raised.metadata.tid = tid.into();
            raised.metadata.ts = now.saturating_sub(ago).as_nanos() as u64;
        }
        self.handler.emit(raised)
    }

    fn follow(&mut self, mut link: Link, mut driver: Driver, stop: &Receiver<()>) {
        while stop.recv_timeout(Link::PERIOD) == Err(RecvTimeoutError::Timeout) {
            let answer = driver.follow(link.keep(Some(&driver.offer)), &mut link);
            if stop.try_recv() == Err(mpsc::TryRecvError::Empty) {
                self.report(answer.as_ref().map_err(String::as_str));
            }
        }
    }
}

impl Capture {
    /// Returns once the collector is protected, so before its first event, or once that has failed.
    /// A failure is an error only if protection is required. Otherwise it is reported.
    pub fn open(config: &Config, handler: AsyncHandler, figures: SharedFigures) -> Result<Self> {
        let mut reporter = Reporter {
            alerts: Alerts::default(),
            handler,
            figures,
            is_guarded: None,
        };
        let mut driver = Driver::find().inspect_err(|error| {
            let reason = format!("{error:#}");
            // The caller logs it.
            let _ = reporter.raise(&Event::new(Kind::Unprotected).text("reason", Some(&reason)));
        })?;
        let mut link = Link::new(&config.socket);
        let answer = link.open(Some(&driver.offer), launcher(config));
        let answer = driver.follow(answer, &mut link);
        // The off switch is for emergencies, and must not take the collector down too.
        let is_off = answer.as_ref().is_ok_and(|report| report.status.off);
        if let Some(reason) = obstacle(answer.as_ref().map_err(String::as_str))
            && config.required
            && !is_off
        {
            bail!("{reason}");
        }
        reporter.report(answer.as_ref().map_err(String::as_str));

        let ((stop, stopped), interrupter) = (mpsc::channel(), link.interrupter());
        let thread = thread::Builder::new()
            .name("aegis-plugin".into())
            .spawn(move || {
                // The collector's signals are for its own threads.
                let _ = SigSet::all().thread_block();
                if let Err(error) = exports::contain(|| reporter.follow(link, driver, &stopped)) {
                    let _ = exports::contain(|| reporter.report(Err(&error.to_string())));
                }
                reporter.figures.set(Figures {
                    is_protected: false,
                    ..reporter.figures.get()
                });
            });
        Ok(Self {
            stop: Some(stop),
            interrupter,
            thread: Some(thread.context("no thread can be started")?),
        })
    }
}

impl Drop for Capture {
    fn drop(&mut self) {
        self.stop = None;
        self.interrupter.interrupt();
        // The thread contains its own panics.
        let _ = self.thread.take().map(JoinHandle::join);
    }
}
