//! The network's shape. The scheduler's C has these constants too, in a header that is made from this file.

/// How many inputs there are.
pub const FEATURES: usize = 11;
/// Each is from 0 to this.
pub const FEATURE_MAX: u8 = 128;
/// The width of the hidden layer.
pub const HIDDEN: usize = 256;
/// The primary queue, and three others.
pub const ACTIONS: usize = 4;
/// The neurons whose sums share one 64-bit word in the kernel.
pub const LANES: usize = 4;
