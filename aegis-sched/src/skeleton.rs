//! The generated bindings to the BPF object, and access to the memory that it shares with us.

#[allow(clippy::undocumented_unsafe_blocks, unsafe_op_in_unsafe_fn)]
mod generated {
    include!(concat!(env!("OUT_DIR"), "/aegis.skel.rs"));
}

pub use generated::{AegisSkel, AegisSkelBuilder, OpenAegisSkel, types};

/// Reads a value that the scheduler may be writing. A large one takes minutes to compile.
pub fn load<T: Copy>(place: &T) -> T {
    // SAFETY: a reference is valid and aligned. Shared values are integers, valid in any state.
    unsafe { std::ptr::read_volatile(place) }
}

/// Writes a value that the scheduler may be reading, after all earlier writes.
pub fn store<T: Copy>(place: &mut T, value: T) {
    std::sync::atomic::fence(std::sync::atomic::Ordering::Release);
    // SAFETY: a mutable reference is valid and aligned.
    unsafe { std::ptr::write_volatile(place, value) }
}

#[cfg(test)]
mod tests {
    use aegis_feed::format::{Feed, Header, Ring};
    use libbpf_rs::HasSize;
    use libbpf_rs::btf::Btf;
    use libbpf_rs::btf::types::{MemberAttr, Struct};
    use std::mem::offset_of;

    /// The size, and each field's offset.
    type Layout = (usize, Vec<(String, usize)>);

    fn btf_layout(name: &str) -> Layout {
        let btf = Btf::from_path(concat!(env!("OUT_DIR"), "/aegis.bpf.o")).unwrap();
        let layout: Struct = btf.type_by_name(name).unwrap();
        let members = layout.iter().map(|member| {
            let MemberAttr::Normal { offset } = member.attr else {
                panic!("a bit field");
            };
            let name = member.name.unwrap().to_str().unwrap();
            (name.to_owned(), offset as usize / 8)
        });
        (layout.size(), members.collect())
    }

    macro_rules! rust_layout {
        ($type:ty: $($field:ident),*) => {
            (size_of::<$type>(), vec![$((stringify!($field).to_owned(), offset_of!($type, $field))),*])
        };
    }

    fn layouts() -> [(&'static str, Layout); 3] {
        [
            ("feed", rust_layout!(Feed: header, rings)),
            (
                "feed_header",
                rust_layout!(Header: magic, version, kind, name, consumer_pid, ring_count, heartbeat_ns),
            ),
            (
                "feed_ring",
                rust_layout!(Ring: capacity_bytes, fill_bytes, produced_bytes, events, drops, other_drops, reserved),
            ),
        ]
    }

    #[test]
    fn the_feed_has_one_layout_in_rust_and_in_bpf() {
        for (name, layout) in layouts() {
            assert_eq!(btf_layout(name), layout, "{name}");
        }
    }

    #[test]
    fn the_manual_gives_each_field_its_offset() {
        let page = include_str!("../../docs/feed-format.md");
        for (_, (_, fields)) in &layouts()[1..] {
            for (field, offset) in fields {
                assert!(
                    page.contains(&format!("| {offset} | `{field}` |")),
                    "{field}"
                );
            }
        }
    }
}
