//! The kernels that a guest can boot.

use clap::ValueEnum;

/// A kernel for the guest.
#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub enum Kernel {
    /// Debian 11's, which is too old for Aegis
    #[value(name = "5.10")]
    V5_10,
    /// Debian 12's, the oldest that the guard is tested on
    #[value(name = "6.1")]
    V6_1,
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

/// Where a kernel comes from.
pub enum Origin {
    /// The start of the name of Debian 13's package, and the rest of a version that is known to work.
    /// Backports drops old versions, and then the newest of the series serves.
    Package(&'static str, &'static str),
    /// The cloud kernel of the earlier Debian with this name.
    Release(&'static str),
    /// Debian 13's source.
    Source,
}

impl Kernel {
    pub fn name(self) -> String {
        let value = self.to_possible_value();
        value
            .map(|value| value.get_name().into())
            .unwrap_or_default()
    }

    pub fn origin(self) -> Origin {
        match self {
            Self::V5_10 => Origin::Release("bullseye"),
            Self::V6_1 => Origin::Release("bookworm"),
            Self::V6_12 => Origin::Source,
            Self::V6_16 => Origin::Package("linux-image-6.16.", "12"),
            Self::V6_18 => Origin::Package("linux-image-6.18.", "15"),
            Self::V6_19 => Origin::Package("linux-binary-6.19.", "14"),
            Self::V7_0 => Origin::Package("linux-binary-7.0.", "13"),
            Self::V7_3 => Origin::Package("linux-binary-7.3.", "4"),
            Self::Stock => Origin::Package("linux-image-6.12.", "107"),
            Self::BadBtf => Origin::Package("linux-binary-7.2.", "12"),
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

    /// Where its initramfs is in the tree, if it needs one.
    pub fn initramfs(self) -> Option<String> {
        matches!(self.origin(), Origin::Release(_)).then(|| format!("/{}/initramfs", self.folder()))
    }
}
