//! One verdict for the records of many hosts. Pure.

use std::cmp::Reverse;
use std::fmt;

use aegis_feed::text::printable;
use serde::Serialize;

use super::verdict::{Report, Verdict};
use super::words;

/// `--json` prints it as it is.
#[derive(Serialize)]
pub struct Fleet {
    pub verdict: Verdict,
    /// The worst first.
    pub hosts: Vec<Report>,
}

impl Fleet {
    pub fn of(mut hosts: Vec<Report>) -> Self {
        hosts.sort_by_key(|host| Reverse(host.verdict));
        let verdict = hosts.first().map_or(Verdict::Unproven, |host| host.verdict);
        Self { verdict, hosts }
    }

    pub fn tally(&self) -> String {
        let count = |verdict| self.hosts.iter().filter(|it| it.verdict == verdict).count();
        format!(
            "{}: {} whole, {} unproven, {} incomplete",
            words::counted(self.hosts.len() as u64, "host"),
            count(Verdict::Whole),
            count(Verdict::Unproven),
            count(Verdict::Incomplete)
        )
    }

    /// Each host that is not whole, with a line for each cause of that.
    pub fn faults(&self) -> impl Iterator<Item = (String, Vec<String>)> {
        let spoilers = self.hosts.iter().filter(|it| it.verdict != Verdict::Whole);
        spoilers.map(|host| {
            let collectors = host
                .collectors
                .iter()
                .filter(|it| it.verdict != Verdict::Whole);
            let lines =
                collectors.map(|it| format!("{}: {}", printable(&it.name), words::summary(it)));
            let none = host
                .collectors
                .is_empty()
                .then(|| "no collector was seen".into());
            (printable(&host.host), lines.chain(none).collect())
        })
    }
}

impl fmt::Display for Fleet {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(out, "{}\n{}", words::headline(self.verdict), self.tally())?;
        for (host, lines) in self.faults() {
            writeln!(out, "\n{host}")?;
            lines
                .iter()
                .try_for_each(|line| writeln!(out, "  {line}"))?;
        }
        Ok(())
    }
}
