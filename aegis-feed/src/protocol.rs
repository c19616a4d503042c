//! The messages on the daemon's socket: one JSON object in each packet.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use serde::{Deserialize, Serialize};

use crate::format::MAX_RINGS;
use crate::status::{Activity, Status};
use crate::text::{is_feed_name, printable};

/// The version of these messages. Adding a field does not change it: unknown fields are ignored.
pub const VERSION: u32 = 1;
/// The longest request.
pub const MAX_REQUEST_BYTES: usize = 16 * 1024;
/// The longest reply.
pub const MAX_REPLY_BYTES: usize = 64 * 1024;
/// The most descriptors in one message.
pub const MAX_DESCRIPTORS: usize = 3;
/// The sizes that a published ring may have, in bytes.
pub const CAPACITY_BYTES: std::ops::RangeInclusive<u64> = 4096..=1 << 40;

/// Where one 64-bit count is in the counters' map.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Counter {
    /// The entry of the array. Without one, the array has an entry for each CPU.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub index: Option<u32>,
    /// The count's offset in the entry, in bytes.
    #[serde(default)]
    pub offset: u32,
    /// The count's name in the map's BTF, in place of an offset. If it ends in `*`, the count is the sum
    /// of all the members whose names start that way.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub field: Option<Box<str>>,
    /// The members to leave out of that sum, named in the same way.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub except: Option<Box<str>>,
}

impl Counter {
    /// Whether the member with this name is part of the count.
    pub fn has_member(&self, name: &str) -> bool {
        let matches = |pattern: &str| match pattern.strip_suffix('*') {
            Some(start) => name.starts_with(start),
            None => name == pattern,
        };
        self.field.as_deref().is_some_and(matches) && !self.except.as_deref().is_some_and(matches)
    }
}

/// The collector's own counts. One that is left out is reported as unknown.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Counters {
    /// Events, dropped ones included.
    pub events: Option<Counter>,
    /// Events dropped because a ring was full.
    pub drops: Option<Counter>,
    /// Events dropped for any other reason.
    pub other_drops: Option<Counter>,
}

/// Where each event has two 64-bit numbers, in bytes from its start.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct EventHeader {
    /// Its time, by any clock.
    pub time_offset: u8,
    /// The id of the thread that made it, on the host.
    pub thread_offset: u8,
}

/// How a feed's numbers are filled in.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub enum Source {
    /// The guard reads the rings in [`Descriptors::rings`].
    Live {
        /// Where the counts are in [`Descriptors::counters`].
        #[serde(default)]
        counters: Counters,
    },
    /// The client writes the numbers into the map that it gets back.
    Published {
        /// The size of each ring.
        capacities_bytes: Vec<u64>,
        /// The ring that each CPU writes to. Left out, all CPUs share a single ring, or else CPU
        /// `n` writes to ring `n`.
        #[serde(default)]
        ring_of_cpu: Option<Vec<Option<u16>>>,
    },
}

/// Describes a collector.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Registration {
    /// See [`is_feed_name`].
    pub name: String,
    /// Where the numbers come from.
    #[serde(flatten)]
    pub source: Source,
    /// The most that the collector writes to a ring at once. Left out, 64 KiB.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub largest_write_bytes: Option<u32>,
    /// Whether its counts are the kernel's, and so do not start again with its consumer.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub counts_since_boot: bool,
    /// Whether its consumer frees a ring only once it is through all that it has found there.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub frees_in_batches: bool,
    /// For live rings whose consumer takes events in the order of their times. It tells whose events are costly.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub event_header: Option<EventHeader>,
}

/// What a passed descriptor is: the field of [`Descriptors`] with that name.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[allow(missing_docs)]
pub enum Descriptor {
    Rings,
    Counters,
    Consumer,
}

/// The descriptors that go with a [`Registration`].
#[derive(Debug, Default)]
pub struct Descriptors {
    /// A BPF ring buffer that all CPUs share, or an array of them indexed by CPU.
    pub rings: Option<OwnedFd>,
    /// A BPF array with the collector's counts.
    pub counters: Option<OwnedFd>,
    /// A pidfd of the consumer. Without one, the consumer is the process that connected.
    pub consumer: Option<OwnedFd>,
}

/// All that the daemon needs to make a feed.
#[derive(Debug)]
pub struct Offer {
    /// The description.
    pub registration: Registration,
    /// What it refers to.
    pub descriptors: Descriptors,
}

/// What a client asks for.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "request", rename_all = "snake_case")]
pub enum Request {
    /// The daemon's [`Status`].
    Status,
    /// The daemon's [`Activity`].
    Activity,
    /// A feed, for as long as the connection is open and the consumer lives.
    Register {
        /// The collector.
        #[serde(flatten)]
        registration: Registration,
        /// What each passed descriptor is, in order.
        #[serde(default)]
        descriptors: Vec<Descriptor>,
    },
    /// Swaps in the model that is kept for a collector.
    LoadModel {
        /// See [`is_feed_name`].
        collector: String,
    },
    /// The learned policy's transitions. It explores for as long as the connection is open.
    Record,
    /// After [`Request::Record`]: stops exploring, so that the transitions show a model's worth.
    Judge {
        /// The collector whose model in training decides. Left out, the models in use do.
        #[serde(default)]
        candidate: Option<String>,
    },
    /// For as long as the connection is open, the caller's threads but the first wait in one queue.
    Place {
        /// A non-primary queue, from 1.
        queue: usize,
        /// Its waiting time meanwhile.
        wait_ns: u64,
    },
    /// Takes up the calibration that is kept. The answer is the [`Status`].
    LoadCalibration,
    /// Reads the config again, and applies it with no gap. After a refusal, the old one still holds.
    Reload,
    /// Attaches the brake and the scheduler, or detaches them, for as long as this daemon runs.
    Switch {
        /// Which.
        on: bool,
    },
}

/// The daemon's answer.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "reply", rename_all = "snake_case")]
pub enum Reply {
    /// Answers [`Request::Status`].
    Status(Box<Status>),
    /// Answers [`Request::Activity`].
    Activity(Activity),
    /// The feed is in place. A published feed's map comes with this message.
    Registered {
        /// Where the feed is pinned.
        pin: String,
    },
    /// Answers [`Request::LoadModel`].
    ModelLoaded {
        /// It is not, under another policy.
        in_use: bool,
    },
    /// The ring of transitions comes with this message.
    Recording,
    /// Answers a request that has nothing to return.
    Done,
    /// Nothing was changed.
    Refused {
        /// The cause and the cure.
        reason: String,
    },
}

impl Reply {
    /// A refusal, with its reason on one line.
    pub fn refusal(reason: &str) -> Self {
        let reason = printable(reason);
        Self::Refused { reason }
    }
}

/// Why a request makes no sense.
#[derive(Debug, PartialEq, thiserror::Error)]
#[error("{0}")]
pub struct Invalid(String);

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    version: u32,
    #[serde(flatten)]
    body: T,
}

/// A request or a reply as it is sent.
pub fn encode<T: Serialize>(body: &T) -> serde_json::Result<Vec<u8>> {
    let version = VERSION;
    serde_json::to_vec(&Versioned { version, body })
}

/// Reads a request or a reply.
pub fn decode<T: for<'a> Deserialize<'a>>(packet: &[u8]) -> Result<T, Invalid> {
    let malformed = |error: serde_json::Error| {
        let cause: String = error.to_string().chars().take(256).collect();
        Invalid(format!("malformed message: {}", printable(&cause)))
    };
    let message: Versioned<serde_json::Value> =
        serde_json::from_slice(packet).map_err(malformed)?;
    if message.version != VERSION {
        return Err(Invalid(format!(
            "the message has version {}, and this release of Aegis speaks version {VERSION}",
            message.version
        )));
    }
    serde_json::from_value(message.body).map_err(malformed)
}

impl Descriptors {
    /// Those that are present, in the order in which they are sent.
    pub fn list(&self) -> (Vec<Descriptor>, Vec<BorrowedFd<'_>>) {
        [
            (Descriptor::Rings, &self.rings),
            (Descriptor::Counters, &self.counters),
            (Descriptor::Consumer, &self.consumer),
        ]
        .into_iter()
        .filter_map(|(role, fd)| Some((role, fd.as_ref()?.as_fd())))
        .unzip()
    }

    /// Pairs received descriptors with what the request says that they are.
    pub fn from_list(roles: &[Descriptor], fds: Vec<OwnedFd>) -> Result<Self, Invalid> {
        if roles.len() != fds.len() {
            return Err(Invalid(format!(
                "`descriptors` names {}, but {} came with the message",
                roles.len(),
                fds.len()
            )));
        }
        let mut descriptors = Self::default();
        for (role, fd) in roles.iter().zip(fds) {
            let place = match role {
                Descriptor::Rings => &mut descriptors.rings,
                Descriptor::Counters => &mut descriptors.counters,
                Descriptor::Consumer => &mut descriptors.consumer,
            };
            if place.replace(fd).is_some() {
                return Err(Invalid("`descriptors` names one kind twice".into()));
            }
        }
        Ok(descriptors)
    }
}

impl Registration {
    /// With nothing optional.
    pub fn new(name: impl Into<String>, source: Source) -> Self {
        Self {
            name: name.into(),
            source,
            largest_write_bytes: None,
            counts_since_boot: false,
            frees_in_batches: false,
            event_header: None,
        }
    }

    /// Checks all that can be checked without the descriptors.
    pub fn validate(&self) -> Result<(), Invalid> {
        let require = |holds: bool, rule: &str| holds.then_some(()).ok_or(Invalid(rule.into()));
        require(
            is_feed_name(&self.name),
            "`name` must be 1 to 31 letters, digits, `-` or `_`",
        )?;
        let Source::Published {
            capacities_bytes: rings,
            ring_of_cpu,
        } = &self.source
        else {
            return Ok(());
        };
        require(
            self.event_header.is_none(),
            "`event_header` is only for a live feed",
        )?;
        require(
            (1..=MAX_RINGS).contains(&rings.len()),
            "`capacities_bytes` must list 1 to 512 rings",
        )?;
        require(
            rings.iter().all(|bytes| CAPACITY_BYTES.contains(bytes)),
            "each of `capacities_bytes` must be from 4096 (4 KiB) to 2^40 (1 TiB)",
        )?;
        let Some(cpus) = ring_of_cpu else {
            return Ok(());
        };
        require(
            cpus.len() <= MAX_RINGS && cpus.iter().any(Option::is_some),
            "`ring_of_cpu` must list at most 512 CPUs, and give at least one a ring",
        )?;
        require(
            cpus.iter().flatten().all(|&n| usize::from(n) < rings.len()),
            "`ring_of_cpu` names a ring that `capacities_bytes` does not list",
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    fn registration(json: &str) -> Result<Registration, Invalid> {
        match decode(json.as_bytes())? {
            Request::Register { registration, .. } => {
                registration.validate().map(|()| registration)
            }
            other => panic!("not a registration: {other:?}"),
        }
    }

    fn published(fields: &str) -> Result<Registration, Invalid> {
        registration(&format!(
            r#"{{"version":1,"request":"register","kind":"published",{fields}}}"#
        ))
    }

    #[test]
    fn every_request_in_the_manual_is_accepted() {
        let page = include_str!("../../docs/feed-format.md");
        let requests: Vec<_> = page
            .split("```json")
            .skip(1)
            .map(|block| block.split("```").next().unwrap())
            .filter(|block| block.contains(r#""register""#))
            .collect();
        assert_eq!(requests.len(), 2);
        for request in requests {
            registration(request).unwrap();
        }
    }

    #[test]
    fn a_field_from_a_later_release_is_ignored() {
        let parsed = published(r#""name":"a","capacities_bytes":[4096],"colour":"red""#);
        assert_eq!(parsed.unwrap().name, "a");
    }

    #[test]
    fn a_later_version_is_refused_by_number() {
        let error = decode::<Request>(br#"{"version":2,"request":"dance"}"#).unwrap_err();
        assert!(error.0.contains("version 2"), "{error}");
    }

    #[test]
    fn a_refusal_names_the_field_at_fault() {
        for (fields, culprit) in [
            (r#""name":"../x","capacities_bytes":[4096]"#, "`name`"),
            (r#""name":"a","capacities_bytes":[]"#, "1 to 512 rings"),
            (r#""name":"a","capacities_bytes":[0]"#, "4 KiB"),
            (r#""name":"a""#, "`capacities_bytes`"),
            (
                r#""name":"a","capacities_bytes":[4096],"ring_of_cpu":[1]"#,
                "`ring_of_cpu` names",
            ),
        ] {
            let error = published(fields).unwrap_err();
            assert!(error.0.contains(culprit), "{fields}: {error}");
        }
    }

    #[test]
    fn descriptors_must_match_their_list() {
        let fd = || OwnedFd::from(tempfile::tempfile().unwrap());
        assert!(Descriptors::from_list(&[Descriptor::Rings], vec![]).is_err());
        assert!(Descriptors::from_list(&[Descriptor::Rings; 2], vec![fd(), fd()]).is_err());
        let both = [Descriptor::Rings, Descriptor::Consumer];
        let descriptors = Descriptors::from_list(&both, vec![fd(), fd()]).unwrap();
        assert_eq!(descriptors.list().0, both);
    }

    fn any_request() -> impl Strategy<Value = Request> {
        let counter = any::<Option<(Option<u32>, u32, Option<String>)>>().prop_map(|counter| {
            counter.map(|(index, offset, field)| Counter {
                index,
                offset,
                except: field.as_deref().map(Box::from),
                field: field.map(Box::from),
            })
        });
        let live =
            [counter.clone(), counter.clone(), counter].prop_map(|[events, drops, other_drops]| {
                Source::Live {
                    counters: Counters {
                        events,
                        drops,
                        other_drops,
                    },
                }
            });
        let published = any::<(Vec<u64>, Option<Vec<Option<u16>>>)>().prop_map(
            |(capacities_bytes, ring_of_cpu)| Source::Published {
                capacities_bytes,
                ring_of_cpu,
            },
        );
        (any::<String>(), prop_oneof![live, published]).prop_map(|(name, source)| {
            Request::Register {
                registration: Registration::new(name, source),
                descriptors: vec![Descriptor::Consumer],
            }
        })
    }

    proptest! {
        #[test]
        fn a_request_survives_the_wire(request in any_request()) {
            prop_assert_eq!(decode::<Request>(&encode(&request).unwrap()).unwrap(), request);
        }

        #[test]
        fn a_damaged_request_is_read_or_refused_in_one_short_line(
            request in any_request(), at: prop::sample::Index, byte: u8,
        ) {
            let mut packet = encode(&request).unwrap();
            *at.get_mut(&mut packet) = byte;
            if let Err(Invalid(reason)) = decode::<Request>(&packet) {
                prop_assert!(reason.len() < 4096 && !reason.contains(char::is_control));
            }
        }
    }
}
