//! Memory that a BPF program shares with this process.

/// Reads a value that a program may be writing. A large one takes minutes to compile.
pub fn load<T: Copy>(place: &T) -> T {
    // SAFETY: a reference is valid and aligned. Shared values are integers, valid in any state.
    unsafe { std::ptr::read_volatile(place) }
}

/// Writes a value that a program may be reading, after all earlier writes.
pub fn store<T: Copy>(place: &mut T, value: T) {
    std::sync::atomic::fence(std::sync::atomic::Ordering::Release);
    // SAFETY: a mutable reference is valid and aligned.
    unsafe { std::ptr::write_volatile(place, value) }
}

/// A section of an object's variables, which its skeleton has mapped.
pub fn mapped<T>(section: Option<T>) -> T {
    section.expect("libbpf maps every section of variables")
}
