//! Recognises the one panic that is QEMU's fault.
//!
//! The kernel patches its code by way of a breakpoint. QEMU drops its translation of a piece of code
//! just before the guest writes to it, and another CPU can translate the old bytes in between. That CPU
//! then hits a breakpoint that is no longer in memory.

/// Whether a console's first oops is from such a breakpoint.
pub fn is_qemus_race(console: &str) -> bool {
    let mut oops = console.lines().skip_while(|line| !line.contains(" [#1] "));
    if !oops.next().is_some_and(|line| line.contains(" int3: ")) {
        return false;
    }
    // The marked byte is the one after the breakpoint, whose opcode is `cc`.
    let code = oops.find_map(|line| line.split_once("Code: ")?.1.split_once(" <"));
    code.is_some_and(|(before, _)| !before.ends_with("cc"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn oops(kind: &str, byte: &str) -> String {
        format!(
            "[   81.1] Oops: {kind}: 0000 [#1] SMP NOPTI\r\n\
             [   81.2] RIP: 0010:pick_next_task+0x31/0x90\r\n\
             [   81.3] Code: cc cc 48 89 fb {byte} <1f> 44 00 00 cc\r\n"
        )
    }

    #[test]
    fn a_breakpoint_that_is_no_longer_in_memory_is_the_race() {
        assert!(is_qemus_race(&format!(
            "test a ... \n{}",
            oops("int3", "0f")
        )));
    }

    #[test]
    fn no_other_end_of_a_guest_is() {
        let after_another = oops("invalid opcode", "0f") + &oops("int3", "0f").replace("#1", "#2");
        let without_code = oops("int3", "0f").replace("Code", "RSP");
        for console in [
            oops("int3", "cc"),
            after_another,
            without_code,
            String::new(),
        ] {
            assert!(!is_qemus_race(&console), "{console}");
        }
    }
}
