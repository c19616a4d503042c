//! Gathers the looks at a collector that is behind into entries. Pure.

use super::{BacklogFact, Entry, Fact};

/// An entry lasts for a quarter of the backlog's age, within these. So a short one has detail, and a long one few lines.
const LENGTHS_MS: (u64, u64) = (2_000, 60_000);
const MAX_CGROUPS: usize = 10;

#[derive(Default)]
pub struct BacklogEntries {
    /// Since the last look. It is `Some(None)` if no collector is behind any more.
    news: Option<Option<BacklogFact>>,
    began_ms: Option<u64>,
    open: Option<(u64, u64, BacklogFact)>,
}

impl BacklogEntries {
    pub fn note(&mut self, fact: Option<BacklogFact>) {
        self.news = Some(fact);
    }

    /// Takes in the time between two looks. Returns the entry that has ended, if one has.
    pub fn look(&mut self, then_ms: u64, now_ms: u64) -> Option<Entry> {
        let Some(more) = self.news.take()? else {
            return self.end();
        };
        let age_ms = now_ms.saturating_sub(*self.began_ms.get_or_insert(then_ms));
        let (from_ms, to_ms, fact) =
            self.open
                .get_or_insert((then_ms, then_ms, BacklogFact::default()));
        fact.add(&more);
        *to_ms = now_ms;
        let is_over = now_ms - *from_ms >= (age_ms / 4).clamp(LENGTHS_MS.0, LENGTHS_MS.1);
        is_over.then(|| self.take()).flatten()
    }

    pub fn current(&self) -> Option<Entry> {
        let (from_ms, to_ms, mut fact) = self.open.clone()?;
        fact.cgroups.truncate(MAX_CGROUPS);
        fact.forecast
            .iter_mut()
            .for_each(|it| it.cgroups.truncate(MAX_CGROUPS));
        let fact = Fact::Backlog(fact);
        Some(Entry {
            from_ms,
            to_ms,
            fact,
        })
    }

    fn take(&mut self) -> Option<Entry> {
        let entry = self.current();
        self.open = None;
        entry
    }

    pub fn end(&mut self) -> Option<Entry> {
        self.began_ms = None;
        self.take()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use aegis_feed::status::CgroupDelays;

    #[test]
    fn an_hour_behind_makes_few_entries_which_have_every_wait() {
        let (mut entries, mut ended) = (BacklogEntries::default(), Vec::new());
        let cgroups = vec![CgroupDelays {
            held_s: 0.5,
            ..CgroupDelays::default()
        }];
        for second in 0..=3600 {
            entries.note((second < 3600).then(|| BacklogFact {
                cgroups: cgroups.clone(),
                ..BacklogFact::default()
            }));
            ended.extend(entries.look(1000 * second, 1000 * (second + 1)));
        }
        let held_s = |entry: &Entry| match &entry.fact {
            Fact::Backlog(fact) => fact.cgroups[0].held_s,
            _ => 0.0,
        };
        assert_eq!(
            (ended[0].to_ms, ended.iter().map(held_s).sum()),
            (2000, 1800.0)
        );
        assert!(
            ended.len() < 80
                && ended
                    .windows(2)
                    .all(|pair| pair[0].to_ms == pair[1].from_ms)
        );
    }
}
