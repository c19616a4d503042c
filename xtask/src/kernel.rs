//! The kernels that a guest can boot.

use clap::ValueEnum;

/// A kernel for the guest.
#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub enum Kernel {
    /// The first with sched_ext, built from Debian's source
    #[value(name = "6.12")]
    V6_12,
    #[value(name = "6.16")]
    V6_16,
    #[value(name = "6.18")]
    V6_18,
    #[value(name = "6.19")]
    V6_19,
    #[value(name = "7.0")]
    V7_0,
    #[value(name = "7.3")]
    V7_3,
    /// Debian 13's own, which has no sched_ext
    Stock,
    /// Debian's 7.2.12, whose BTF is malformed
    BadBtf,
}

impl Kernel {
    pub fn name(self) -> String {
        let value = self.to_possible_value();
        value
            .map(|value| value.get_name().into())
            .unwrap_or_default()
    }

    /// The start of the name of Debian's package, and the rest of a version that is known to work.
    /// Backports drops old versions, and then the newest of the series serves.
    pub fn package(self) -> Option<(&'static str, &'static str)> {
        match self {
            Self::V6_12 => None,
            Self::V6_16 => Some(("linux-image-6.16.", "12")),
            Self::V6_18 => Some(("linux-image-6.18.", "15")),
            Self::V6_19 => Some(("linux-binary-6.19.", "14")),
            Self::V7_0 => Some(("linux-binary-7.0.", "13")),
            Self::V7_3 => Some(("linux-binary-7.3.", "4")),
            Self::Stock => Some(("linux-image-6.12.", "107")),
            Self::BadBtf => Some(("linux-binary-7.2.", "12")),
        }
    }

    /// Where its files are, relative to the tree.
    pub fn folder(self) -> String {
        format!("kernels/{}", self.name())
    }

    /// Where its image is in the tree.
    pub fn image(self) -> String {
        format!("/{}/vmlinuz", self.folder())
    }
}
