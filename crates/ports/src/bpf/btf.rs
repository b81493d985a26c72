//! Finds a function in the kernel's description of its own types (BTF).

use softpe_wire::array_at;

const FUNCTION: u32 = 12;

/// The type number of the kernel's function `name`.
pub fn kernel_function(name: &str) -> Option<u32> {
    let btf = std::fs::read("/sys/kernel/btf/vmlinux").ok()?;
    let word = |at: usize| array_at(&btf, at).map(u32::from_ne_bytes);
    let size = |at: usize| word(at).map(|word| word as usize);
    let (mut at, names) = (size(4)? + size(8)?, size(4)? + size(16)?);
    let (end, name) = (at + size(12)?, format!("{name}\0"));
    let mut number = 1;
    while at < end {
        let info = word(at + 4)?;
        let (kind, members) = (info >> 24 & 0x1f, info as usize & 0xffff);
        if kind == FUNCTION && btf.get(names + size(at)?..)?.starts_with(name.as_bytes()) {
            return Some(number);
        }
        // What follows a type depends on its BTF_KIND in linux/btf.h.
        at += 12;
        at += match kind {
            2 | 7..=12 | 16 | 18 => 0,
            1 | 14 | 17 => 4,
            3 => 12,
            6 | 13 => 8 * members,
            4 | 5 | 15 | 19 => 12 * members,
            _ => return None,
        };
        number += 1;
    }
    None
}
