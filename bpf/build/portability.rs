//! What a BPF object needs that Linux 5.15 lacks. One such need stops the whole object from loading.
//!
//! Types of map are not looked at: `kernel.h` names only those that 5.15 has.

use std::collections::BTreeSet;

use anyhow::Result;
use object::{Object, ObjectSection, ObjectSymbol, SectionKind};

/// `bpf_task_pt_regs`. Helpers are numbered in the order in which they came.
const LAST_HELPER: i32 = 175;
const CALL: u8 = 0x85;

/// The helpers that are too new, among some instructions.
fn newer_helpers(code: &[u8]) -> impl Iterator<Item = i32> {
    let helper = |instruction: &[u8; 8]| match *instruction {
        // A call to any other kind of function has a source register.
        [CALL, 0, _, _, number @ ..] => Some(i32::from_le_bytes(number)),
        _ => None,
    };
    let helpers = code.as_chunks().0.iter().filter_map(helper);
    helpers.filter(|&number| number > LAST_HELPER)
}

/// Each newer helper, and each of the kernel's functions or variables that is not declared weak.
pub fn needs_beyond_5_15(object: &[u8]) -> Result<Vec<String>> {
    let object = object::File::parse(object)?;
    let mut needs = BTreeSet::new();
    for section in object.sections() {
        if section.kind() == SectionKind::Text {
            needs.extend(newer_helpers(section.data()?).map(|number| format!("helper {number}")));
        }
    }
    for symbol in object.symbols() {
        if symbol.is_undefined() && !symbol.is_weak() {
            needs.insert(symbol.name()?.into());
        }
    }
    Ok(needs.into_iter().collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_newer_helper_and_a_strong_kfunc_are_named_and_the_rest_are_not() {
        let folder = tempfile::tempdir().unwrap();
        let (source, object) = (folder.path().join("a.bpf.c"), folder.path().join("a.o"));
        let text = r#"#include "kernel.h"
            void strong(void) __ksym;
            void weak(void) __ksym __weak;
            SEC("syscall") int run(void *context) {
                strong();
                weak();
                return bpf_task_pt_regs(context) + bpf_loop(1, context, 0, 0);
            }"#;
        std::fs::write(&source, text).unwrap();
        libbpf_cargo::SkeletonBuilder::new()
            .source(source)
            .obj(&object)
            .clang(crate::find_clang().unwrap())
            .clang_args(["-iquote", crate::FOLDER])
            .build()
            .unwrap();
        let needs = needs_beyond_5_15(&std::fs::read(object).unwrap()).unwrap();
        assert_eq!(needs, ["helper 181", "strong"]);
    }
}
