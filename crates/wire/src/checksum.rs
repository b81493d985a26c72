//! The Internet checksum (RFC 1071).

/// The ones' complement sum of `start` and of `bytes` as big-endian 16-bit words.
pub fn sum(start: u32, bytes: &[u8]) -> u16 {
    let (words, rest) = bytes.as_chunks::<4>();
    let mut last = [0; 4];
    last[..rest.len()].copy_from_slice(rest);
    // The sum does not depend on byte order (RFC 1071 section 2), so it is swapped once, at the end.
    let word = |word: &[u8; 4]| u64::from(u32::from_le_bytes(*word));
    let mut total = words.iter().map(word).sum::<u64>() + word(&last) + word(&start.to_be_bytes());
    while total > 0xffff {
        total = (total & 0xffff) + (total >> 16);
    }
    (total as u16).swap_bytes()
}

/// The checksum after one 16-bit word under it went from `old` to `new` (RFC 1624, equation 3).
pub fn adjust(checksum: u16, old: u16, new: u16) -> u16 {
    !sum(u32::from(!checksum) + u32::from(!old), &new.to_be_bytes())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sums_words_with_end_around_carry() {
        assert_eq!(sum(0, &[0xff, 0x00, 0x02, 0x03]), 0x0104);
        assert_eq!(sum(0x1_0002, &[0x10, 0x00, 0x00, 0x20, 0x03]), 0x1323);
    }

    #[test]
    fn adjusting_equals_summing_again() {
        let before = !sum(0, &[0x45, 0x00, 0x40, 0x11]);
        assert_eq!(adjust(before, 0x4011, 0x3f11), !sum(0, &[0x45, 0x00, 0x3f, 0x11]));
    }
}
