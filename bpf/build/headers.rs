//! Generates C headers for what Rust defines. What C defines reaches Rust in the skeletons.

use std::path::Path;

use anyhow::Result;
use cbindgen::{Builder, Language, Style};

use crate::FOLDER;

/// Each header, the Rust file that it is made from, and the struct there that it must have.
const HEADERS: [(&str, &str, Option<&str>); 2] = [
    ("feed_format.h", "aegis-feed/src/format.rs", Some("Feed")),
    ("network_shape.h", "aegis-learn/src/shape.rs", None),
];

const C_NAMES: [(&str, &str); 6] = [
    ("AtomicU8", "char"),
    ("AtomicU32", "u32"),
    ("AtomicU64", "u64"),
    ("Feed", "feed"),
    ("Header", "feed_header"),
    ("Ring", "feed_ring"),
];

pub fn generate(out: &Path) -> Result<()> {
    for (header, source, root) in HEADERS {
        let source = Path::new(FOLDER).join("..").join(source);
        println!("cargo::rerun-if-changed={}", source.display());
        let builder = Builder::new()
            .with_src(source)
            .with_language(Language::C)
            .with_style(Style::Tag)
            .with_pragma_once(true)
            .with_no_includes()
            .with_include(format!("{FOLDER}/kernel.h"));
        let builder = root.into_iter().fold(builder, Builder::include_item);
        let rename = |builder: Builder, (rust, c): (&str, &str)| builder.rename_item(rust, c);
        let bindings = C_NAMES.into_iter().fold(builder, rename).generate()?;
        bindings.write_to_file(out.join(header));
    }
    Ok(())
}
