//! The collectors that need no config.

use aegis_feed::{Description, DropCount};

pub fn all() -> Vec<Description> {
    let of = |program: &str, buffer: &str| Description::new(program, program, buffer);
    let mut tetragon = of("tetragon", "tg_rb_events");
    // A table of failed writes, by kind of event and by error.
    tetragon.drops = Some(DropCount::of_field("tg_stats_map", "sent_failed"));
    // Its queue for each exporter takes 10,000 events, and few are under 100 bytes.
    tetragon.queue_bytes = Some(1 << 20);
    // Tetragon always has the perf array, and writes to it only if it has no ring buffer.
    vec![
        tetragon,
        of("tetragon", "tcpmon_map"),
        of("tracee", "events"),
    ]
}

#[cfg(test)]
mod tests {
    #[test]
    fn each_would_be_accepted_in_a_config() {
        for description in super::all() {
            assert_eq!(description.validate(), Ok(()));
        }
    }
}
