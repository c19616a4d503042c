//! `aegis top`: asks the daemon a few times a second, and draws its answers.

mod view;

use std::io::{self, IsTerminal};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::{self, Receiver};
use std::time::{Duration, Instant};

use aegis_feed::status::{Activity, Status};
use aegis_feed::{Client, ClientError, SOCKET_PATH};
use anyhow::{Result, ensure};
use ratatui::DefaultTerminal;
use ratatui::crossterm::event::{self, Event, KeyCode, KeyModifiers};
use signal_hook::consts::{SIGINT, SIGTERM};

use view::{HISTORY_S, History};

const PERIOD: Duration = Duration::from_millis(500);
/// After this long with no answer, the last one is taken off the screen.
const STALE_TIME: Duration = Duration::from_secs(5);

type Answer = Result<(Status, Activity), ClientError>;

fn ask() -> Answer {
    let daemon = Client::connect(SOCKET_PATH)?;
    Ok((daemon.status()?, daemon.activity()?))
}

fn hear(history: &mut History, answer: Answer) {
    match answer {
        Ok((status, activity)) => {
            // A new daemon's uptime starts again.
            if history
                .statuses
                .back()
                .is_some_and(|last| last.uptime_s > status.uptime_s)
            {
                history.statuses.clear();
            }
            history
                .statuses
                .retain(|then| then.uptime_s + HISTORY_S >= status.uptime_s);
            history.statuses.push_back(status);
            (history.activity, history.error) = (activity, None);
        }
        Err(error) => {
            *history = History {
                error: Some(error.to_string()),
                ..History::default()
            }
        }
    }
}

fn show(
    terminal: &mut DefaultTerminal,
    answers: &Receiver<Answer>,
    must_stop: &AtomicBool,
) -> io::Result<()> {
    let (mut history, mut heard_at) = (History::default(), Instant::now());
    while !must_stop.load(Relaxed) {
        for answer in answers.try_iter() {
            hear(&mut history, answer);
            heard_at = Instant::now();
        }
        if heard_at.elapsed() >= STALE_TIME {
            history = History {
                error: Some("the daemon does not answer".into()),
                ..History::default()
            };
        }
        terminal.draw(|frame| history.draw(frame))?;
        if event::poll(PERIOD)?
            && let Event::Key(key) = event::read()?
            && matches!(
                (key.code, key.modifiers),
                (KeyCode::Char('q') | KeyCode::Esc, _)
                    | (KeyCode::Char('c'), KeyModifiers::CONTROL)
            )
        {
            break;
        }
    }
    Ok(())
}

pub fn run() -> Result<bool> {
    ensure!(
        io::stdout().is_terminal(),
        "`aegis top` needs a terminal; for a script, use `aegis status --json`"
    );
    let (sender, answers) = mpsc::channel();
    sender.send(Ok(ask()?))?;
    // On its own thread, so that `q` works while the daemon is stuck.
    std::thread::spawn(move || {
        while sender.send(ask()).is_ok() {
            std::thread::sleep(PERIOD);
        }
    });
    let must_stop = Arc::new(AtomicBool::new(false));
    // SIGHUP must end it at once: crossterm reads a terminal that has gone without end.
    for signal in [SIGTERM, SIGINT] {
        signal_hook::flag::register(signal, must_stop.clone())?;
    }
    let shown = show(&mut ratatui::try_init()?, &answers, &must_stop);
    ratatui::try_restore()?;
    Ok(shown.map(|()| true)?)
}
