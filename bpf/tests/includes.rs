//! The parts depend on each other in one direction: `docs/architecture.md`.

use std::fs;
use std::path::{Path, PathBuf};

fn sources_in(folder: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder).unwrap().map(|it| it.unwrap().path());
    paths
        .flat_map(|path| match path.is_dir() {
            true => sources_in(&path),
            false => vec![path],
        })
        .filter(|path| path.extension().is_some_and(|it| it == "h" || it == "c"))
        .collect()
}

/// The folder that a file is in, or the name of one that is in none.
fn part_of(path: &Path) -> String {
    let path = path.canonicalize().unwrap();
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).canonicalize();
    let first = path.strip_prefix(root.unwrap()).unwrap().iter().next();
    first.unwrap().to_str().unwrap().into()
}

#[test]
fn each_part_includes_only_those_before_it_and_only_the_scheduler_names_sched_ext() {
    let sources = sources_in(Path::new(env!("CARGO_MANIFEST_DIR")));
    assert!(sources.len() > 30);
    for source in sources {
        let (part, text) = (part_of(&source), fs::read_to_string(&source).unwrap());
        let allowed: &[&str] = match part.as_str() {
            "sense" => &["sense"],
            "blame" => &["sense", "blame"],
            "brake" | "guard.bpf.c" => &["sense", "blame", "brake"],
            "sched" => &["sense", "blame", "sched"],
            _ => &[],
        };
        let includes = text
            .lines()
            .filter_map(|line| line.strip_prefix("#include \"")?.strip_suffix('"'));
        for include in includes {
            let path = source.with_file_name(include);
            let is_generated = ["feed_format.h", "network_shape.h"].contains(&include);
            if !is_generated {
                let other = part_of(&path);
                assert!(
                    other.ends_with(".h") || allowed.contains(&other.as_str()),
                    "{source:?} includes {include}"
                );
            }
        }
        assert!(
            part == "sched" || !text.to_lowercase().contains("scx"),
            "{source:?}"
        );
    }
}
