//! The collector's own buffers, whichever driver it has.

use aegis_feed::{Adapter, Buffers, Descriptors, FeedReport, Link, Offer, Process, Publisher};
use anyhow::{Context, Result, bail};
use sysdig_adapter::{KernelModule, Sysdig};

pub struct Driver {
    pub offer: Offer,
    publisher: Option<Box<dyn Publisher>>,
}

impl Driver {
    pub fn find() -> Result<Self> {
        const UNLISTED: &str = "its descriptors cannot be listed in /proc/self";
        let process = Process::current().context(UNLISTED)?;
        if let Some(offer) = Sysdig.recognise(&process).context(UNLISTED)? {
            return Ok(Self {
                offer,
                publisher: None,
            });
        }
        let mut publisher = KernelModule::publisher_of(&process).context(UNLISTED)?.context(
            "its driver is not modern_bpf or the kernel module; set `engine.kind: modern_ebpf` in \
             Falco, or give sysdig `--modern-bpf`",
        )?;
        let Buffers::Ready(registration) = publisher.buffers().context(UNLISTED)? else {
            bail!("it has not mapped the kernel module's ring for every CPU");
        };
        Ok(Self {
            offer: Offer {
                registration,
                descriptors: Descriptors::default(),
            },
            publisher: Some(publisher),
        })
    }

    /// Takes the link's answer, and starts to fill in a published feed that has just been registered.
    pub fn follow(
        &mut self,
        answer: Result<Option<FeedReport>, String>,
        link: &mut Link,
    ) -> Result<FeedReport, String> {
        if let (Some(publisher), Some(registered)) = (&mut self.publisher, link.take_published()) {
            let published = publisher.publish(registered);
            published.map_err(|error| format!("its rings cannot be read: {error}"))?;
        }
        answer?.ok_or_else(|| "the daemon has no feed for it".into())
    }
}
