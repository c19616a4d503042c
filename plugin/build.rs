//! Keeps the library loaded once it has been.

fn main() {
    // A collector unloads its plugins to reload. Rust's runtime leaves destructors with the threads
    // that have called it, and they must not point at code that has gone.
    println!("cargo::rustc-cdylib-link-arg=-Wl,-z,nodelete");
}
