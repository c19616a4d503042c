//! What would keep a collector from falling behind.

use serde::{Deserialize, Serialize};

const MIB: u64 = 1 << 20;

/// Each figure that is given would do by itself.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Advice {
    /// The name of the collector's feed.
    pub collector: String,
    /// Its CPU limit, if it has one.
    pub cpu_limit: Option<f64>,
    /// The limit that it needs, if one would do.
    pub needs_cpus: Option<f64>,
    /// The size of ring that would have taken the whole burst.
    pub needs_ring_bytes: Option<u64>,
    /// The few system calls without which it would keep up, the heaviest first.
    pub calls: Vec<CallShare>,
}

/// A system call's part of the events.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct CallShare {
    /// As the kernel has it.
    pub name: String,
    /// Of the bytes, from 0 to 1.
    pub share: f64,
}

impl Advice {
    /// Adds Falco's setting, if that is the collector.
    fn with_setting(&self, sentence: String, setting: String) -> String {
        match self.collector == "falco" {
            true => format!("{sentence} ({setting})"),
            false => sentence,
        }
    }

    /// One for each way to end it.
    pub fn sentences(&self) -> Vec<String> {
        let cpus = self.cpu_limit.zip(self.needs_cpus).map(|(limit, cpus)| {
            format!("raise the collector's CPU limit from {limit:.2} to {cpus:.2} CPUs")
        });
        let rings = self.needs_ring_bytes.map(|bytes| {
            let mib = bytes.div_ceil(MIB);
            self.with_setting(
                format!("give each of its rings {mib} MiB"),
                format!(
                    "buf_size_preset: {}, under its engine",
                    mib.max(1).ilog2() + 1
                ),
            )
        });
        let calls = (!self.calls.is_empty()).then(|| {
            let list = |each: fn(&CallShare) -> String| {
                Vec::from_iter(self.calls.iter().map(each)).join(", ")
            };
            let shares = list(|call| format!("{} ({:.0}%)", call.name, 100.0 * call.share));
            self.with_setting(
                format!("if no rule needs them, have it leave out {shares}"),
                format!(
                    "base_syscalls.custom_set: [{}]",
                    list(|call| format!("'!{}'", call.name))
                ),
            )
        });
        [cpus, rings, calls].into_iter().flatten().collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_falco_is_given_falcos_settings() {
        let advice = |collector: &str| Advice {
            collector: collector.into(),
            needs_ring_bytes: Some(8 * MIB),
            calls: vec![CallShare {
                name: "close".into(),
                share: 0.5,
            }],
            ..Advice::default()
        };
        assert_eq!(
            advice("falco").sentences(),
            [
                "give each of its rings 8 MiB (buf_size_preset: 4, under its engine)",
                "if no rule needs them, have it leave out close (50%) (base_syscalls.custom_set: ['!close'])"
            ]
        );
        assert_eq!(
            advice("auditd").sentences()[0],
            "give each of its rings 8 MiB"
        );
    }
}
