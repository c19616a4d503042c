//! Draws one frame of `aegis top`. It is laid out for 80x24, and grows with the terminal.

use std::collections::VecDeque;

use aegis_feed::status::{Activity, FeedStatus, Health, Level, Status};
use aegis_feed::text::printable;
use ratatui::Frame;
use ratatui::layout::Constraint::{Fill, Length};
use ratatui::layout::{Constraint, Layout, Rect};
use ratatui::style::{Color, Stylize};
use ratatui::symbols::Marker;
use ratatui::text::Line;
use ratatui::widgets::{Axis, Chart, Dataset, GraphType, Row, Table};

pub const HISTORY_S: f64 = 60.0;
const COLOURS: [Color; 4] = [Color::Cyan, Color::Magenta, Color::Blue, Color::Yellow];

/// The daemon's answers for the last minute.
#[derive(Default)]
pub struct History {
    /// The oldest first, all from one daemon.
    pub statuses: VecDeque<Status>,
    pub activity: Activity,
    /// Why there is no answer.
    pub error: Option<String>,
}

fn is_same(one: &FeedStatus, other: &FeedStatus) -> bool {
    (&one.pin, one.pid) == (&other.pin, other.pid)
}

fn brief(number: Option<f64>) -> String {
    match number {
        None => "?".into(),
        Some(number @ ..1e4) => format!("{number:.0}"),
        Some(number @ ..1e7) => format!("{:.0}k", number / 1e3),
        Some(number @ ..1e10) => format!("{:.0}M", number / 1e6),
        Some(number) => format!("{:.0}G", number / 1e9),
    }
}

/// A pod's or a unit's name, or else the end of the cgroup's path.
fn whose(cgroup: &str, owner: &Option<String>, columns: usize) -> String {
    let text = printable(owner.as_deref().unwrap_or(cgroup));
    match text.chars().count().checked_sub(columns) {
        Some(excess @ 1..) if owner.is_none() => ['…']
            .into_iter()
            .chain(text.chars().skip(excess + 1))
            .collect(),
        _ => text,
    }
}

fn table<'a, const N: usize>(
    columns: [(&'a str, Constraint); N],
    rows: impl Iterator<Item = Row<'a>>,
) -> Table<'a> {
    Table::new(rows, columns.map(|(_, width)| width))
        .header(Row::new(columns.map(|(name, _)| name)).reversed())
}

fn headline(status: &Status) -> Line<'static> {
    let guard = match status.guard {
        Level::Open => "open",
        Level::Hold => "at hold",
        Level::Cgroup => "at cgroup",
        Level::Red => "at red",
    };
    let why = printable(status.detached_because.as_deref().unwrap_or_default());
    let policy = printable(status.policy.as_deref().unwrap_or_default());
    let state = match status.attached {
        true => format!("Attached, {policy} policy"),
        false => "Brake on, no scheduler".into(),
    };
    match (status.is_enforcing(), status.feeds.is_empty()) {
        (false, _) if status.observing => format!("Only observing, NOT protecting: {why}").yellow(),
        (false, _) => format!("NOT attached: {why}").red(),
        (true, true) => format!("{state}, no collector: nothing is protected").yellow(),
        (true, false) if status.is_unguarded() => {
            format!("{state}, with no guard: events can be lost").yellow()
        }
        (true, false) => format!("{state}, guard {guard}, floods slowed: {}", status.floods).into(),
    }
    .bold()
    .into()
}

impl History {
    /// Over the last second or so.
    fn rate(&self, count: impl Fn(&Status) -> Option<u64>) -> Option<f64> {
        let now = self.statuses.back()?;
        let then = self
            .statuses
            .iter()
            .rfind(|then| then.uptime_s <= now.uptime_s - 1.0)?;
        Some(count(now)?.checked_sub(count(then)?)? as f64 / (now.uptime_s - then.uptime_s))
    }

    fn draw_fill(&self, frame: &mut Frame<'_>, area: Rect, now: &Status) {
        let points = |feed: &FeedStatus| -> Vec<(f64, f64)> {
            let point = |then: &Status| {
                Some((
                    then.uptime_s - now.uptime_s,
                    then.feeds.iter().find(|it| is_same(it, feed))?.fill,
                ))
            };
            self.statuses.iter().filter_map(point).collect()
        };
        let lines: Vec<_> = now.feeds.iter().map(points).collect();
        let datasets = lines
            .iter()
            .zip(COLOURS.iter().cycle())
            .map(|(line, &colour)| {
                Dataset::default()
                    .data(line)
                    .marker(Marker::Braille)
                    .graph_type(GraphType::Line)
                    .fg(colour)
            });
        let chart = Chart::new(datasets.collect())
            .x_axis(Axis::default().bounds([-HISTORY_S, 0.0]).labels([
                "-60 s",
                "fill of the fullest ring",
                "now",
            ]))
            .y_axis(
                Axis::default()
                    .bounds([0.0, 1.0])
                    .labels(["0%", "50%", "100%"]),
            );
        frame.render_widget(chart, area);
    }

    fn feeds(&self, now: &Status) -> Table<'static> {
        let rows = now
            .feeds
            .iter()
            .zip(COLOURS.iter().cycle())
            .map(|(feed, &colour)| {
                let events =
                    self.rate(|then| then.feeds.iter().find(|it| is_same(it, feed))?.events);
                let health = match feed.health {
                    Health::Healthy if now.is_unguarded() => "no guard".yellow(),
                    Health::Healthy if feed.below_least_drain => "too slow".yellow(),
                    Health::Healthy => "protected".green(),
                    other => format!("{other:?}").to_lowercase().red(),
                };
                let percent = |part: f64| format!("{:.0}%", part * 100.0).into();
                Row::new([
                    printable(&feed.name).fg(colour),
                    feed.pid.to_string().into(),
                    health,
                    percent(feed.fill),
                    percent(feed.hold_mark),
                    brief(events).into(),
                    brief(feed.drops.map(|drops| drops as f64)).into(),
                ])
            });
        let columns = [
            ("COLLECTOR", Fill(1)),
            ("PID", Length(8)),
            ("STATE", Length(10)),
            ("FILL", Length(5)),
            ("HOLD AT", Length(8)),
            ("EVENTS/S", Length(9)),
            ("DROPS", Length(7)),
        ];
        table(columns, rows)
    }

    fn queues(&self, now: &Status) -> Line<'static> {
        let queues = now.queues.iter().enumerate().map(|(index, queue)| {
            let turns = self.rate(|then| Some(then.queues.get(index)?.turns));
            format!("{:.1}ms {}", queue.wait_ns as f64 / 1e6, brief(turns))
        });
        let holds = format!("held {}", brief(self.rate(|then| Some(then.holds))));
        let all: Vec<_> = queues.chain([holds]).collect();
        let waits = brief(self.rate(|then| Some(then.brake.waits)));
        let mut parts = vec!["BRAKE".reversed(), format!(" waits/s: {waits} ").into()];
        if now.attached {
            let turns = format!(" turns/s: {}", all.join(" | "));
            parts.extend(["QUEUES".reversed(), turns.into()]);
        }
        Line::from(parts)
    }

    fn draw_activity(&self, frame: &mut Frame<'_>, producers: Rect, cgroups: Rect) {
        let room = |taken: u16| usize::from(producers.width.saturating_sub(taken));
        let rows = self.activity.producers.iter().map(|one| {
            let cgroup = whose(one.cgroup.as_deref().unwrap_or("?"), &one.owner, room(38));
            Row::new([
                printable(&one.name),
                one.pid.to_string(),
                brief(Some(one.bytes_per_cpu_s as f64)),
                cgroup,
            ])
        });
        let columns = [
            ("PRODUCER", Length(16)),
            ("PID", Length(8)),
            ("BYTES/CPU-S", Length(11)),
            ("CGROUP OR POD", Fill(1)),
        ];
        frame.render_widget(table(columns, rows), producers);

        let rows = self.activity.cgroups.iter().map(|one| {
            Row::new([
                whose(&one.cgroup, &one.owner, room(42)),
                brief(Some(one.held_s)),
                brief(Some(one.brake_s)),
                format!("{:.0}%", 100.0 * one.held_part()),
                brief(Some(one.throttled_s)),
            ])
        });
        let columns = [
            ("CGROUP OR POD THAT HAS WAITED", Fill(1)),
            ("SLOWED S", Length(8)),
            ("IN BRAKE", Length(8)),
            ("OF RUN TIME", Length(11)),
            ("THROTTLED S", Length(11)),
        ];
        frame.render_widget(table(columns, rows), cgroups);
    }

    pub fn draw(&self, frame: &mut Frame<'_>) {
        let Some(now) = self.statuses.back() else {
            let error = printable(self.error.as_deref().unwrap_or("asking the daemon"));
            let text = ratatui::widgets::Paragraph::new(format!("{error}\n\nq quits"))
                .wrap(Default::default());
            return frame.render_widget(text, frame.area());
        };
        let feed_rows = (now.feeds.len() as u16).clamp(1, (frame.area().height / 4).max(1));
        let [top, fill, feeds, queues, producers, cgroups] = Layout::vertical([
            Length(1),
            Fill(5),
            Length(1 + feed_rows),
            Length(1),
            Fill(3),
            Fill(2),
        ])
        .areas(frame.area());
        let [top, hint] = Layout::horizontal([Fill(1), Length(8)]).areas(top);
        frame.render_widget(headline(now), top);
        frame.render_widget(" q quits".dim(), hint);
        self.draw_fill(frame, fill, now);
        frame.render_widget(self.feeds(now), feeds);
        frame.render_widget(self.queues(now), queues);
        self.draw_activity(frame, producers, cgroups);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use aegis_feed::status::Producer;
    use proptest::prelude::*;
    use ratatui::Terminal;
    use ratatui::backend::TestBackend;

    fn screen(width: u16, height: u16, policy: &str) -> String {
        let status = |uptime_s: f64, events| {
            let feed = FeedStatus {
                name: "falco".into(),
                events: Some(events),
                fill: 0.42,
                health: Health::Healthy,
                ..FeedStatus::default()
            };
            Status {
                attached: true,
                policy: Some(policy.into()),
                uptime_s,
                feeds: vec![feed],
                ..Status::default()
            }
        };
        let producer = Producer {
            name: "a\x1b[2J".into(),
            cgroup: Some("/b\x07".into()),
            ..Producer::default()
        };
        let history = History {
            statuses: [status(1.0, 0), status(3.0, 50_000)].into(),
            activity: Activity {
                producers: vec![producer],
                ..Activity::default()
            },
            error: None,
        };
        let mut terminal = Terminal::new(TestBackend::new(width, height)).unwrap();
        terminal.draw(|frame| history.draw(frame)).unwrap();
        terminal
            .backend()
            .buffer()
            .content
            .iter()
            .map(|cell| cell.symbol())
            .collect()
    }

    #[test]
    fn all_of_it_fits_80x24_and_names_stay_text() {
        let screen = screen(80, 24, "learned");
        for part in [
            "falco",
            "42%",
            "25k",
            "BRAKE",
            "QUEUES",
            r"a\u{1b}[2J",
            r"/b\u{7}",
            "THROTTLED S",
        ] {
            assert!(screen.contains(part), "{part}: {screen}");
        }
    }

    #[test]
    fn a_policy_with_no_guard_is_not_said_to_protect() {
        assert!(screen(80, 24, "learned").contains("protected"));
        let screen = screen(80, 24, "paper");
        assert!(screen.contains("no guard") && !screen.contains("protected"));
    }

    proptest! {
        #[test]
        fn a_terminal_of_any_size_gets_no_control_character(width in 0..100u16, height in 0..30u16) {
            prop_assert!(!screen(width, height, "learned").contains(char::is_control));
        }
    }

    #[test]
    fn a_long_path_keeps_its_end_and_an_owner_is_not_cut() {
        let cgroup = "/user.slice/kubepods/pod1234567890ab/abc";
        assert_eq!(whose(cgroup, &None, 12), "…67890ab/abc");
        let owner = Some("pod shop/cart-1".into());
        assert_eq!(whose(cgroup, &owner, 12), "pod shop/cart-1");
    }
}
