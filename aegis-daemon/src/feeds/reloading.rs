//! Consumers that have closed their capture and live on. Most are reloading.
//!
//! Nothing is recorded until the capture is open again, and with no ring to guard a flood runs
//! free. So they keep their first place for a while, and a flood cannot stretch the gap.

use std::time::{Duration, Instant};

use aegis_feed::format::MAX_FEEDS;

use super::Consumer;

const GRACE: Duration = Duration::from_secs(300);

/// Each consumer, and when its feed went. The oldest is first.
#[derive(Default)]
pub struct Reloading(Vec<(Consumer, Instant)>);

impl Reloading {
    pub fn add(&mut self, consumer: Consumer) {
        self.0.retain(|(known, _)| known.pid != consumer.pid);
        if self.0.len() < MAX_FEEDS && !consumer.has_exited() {
            self.0.push((consumer, Instant::now()));
        }
    }

    /// Takes out those that have exited, or have had their time.
    pub fn expire(&mut self) -> Vec<Consumer> {
        let is_over = |(consumer, since): &mut (Consumer, Instant)| {
            consumer.has_exited() || since.elapsed() >= GRACE
        };
        let over = self.0.extract_if(.., is_over);
        over.map(|(consumer, _)| consumer).collect()
    }

    pub fn processes(&self) -> impl Iterator<Item = &Consumer> {
        self.0.iter().map(|(consumer, _)| consumer)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_consumer_is_kept_once_until_it_exits_or_its_time_is_up() {
        let mut child = std::process::Command::new("sleep")
            .arg("60")
            .spawn()
            .unwrap();
        let mut reloading = Reloading::default();
        for pid in [std::process::id(), std::process::id(), child.id()] {
            reloading.add(Consumer::of(pid).unwrap());
        }
        assert!(reloading.expire().is_empty());
        assert_eq!(reloading.processes().count(), 2);

        child.kill().unwrap();
        child.wait().unwrap();
        assert_eq!(reloading.expire()[0].pid, child.id());
        reloading.0[0].1 -= GRACE;
        assert_eq!(reloading.expire().len(), 1);
        assert_eq!(reloading.processes().count(), 0);
    }
}
