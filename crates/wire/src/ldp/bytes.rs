//! Reading and writing the fields of a TLV's value.

use std::net::{IpAddr, Ipv4Addr};

use super::{Error, Family, StatusCode, TooLong};

/// What is left of a value. To run out is Malformed TLV Value (RFC 5036 section 3.5.1.2.2).
#[derive(Clone, Copy)]
pub(super) struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    const SHORT: Error = Error::malformed("the value ends early");

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn take(&mut self, len: usize) -> Result<Reader<'a>, Error> {
        self.0.split_off(..len).map(Reader).ok_or(Self::SHORT)
    }

    pub fn rest(&mut self) -> &'a [u8] {
        std::mem::take(&mut self.0)
    }

    pub fn array<const N: usize>(&mut self) -> Result<[u8; N], Error> {
        let (first, rest) = self.0.split_first_chunk().ok_or(Self::SHORT)?;
        self.0 = rest;
        Ok(*first)
    }

    pub fn u8(&mut self) -> Result<u8, Error> {
        self.array().map(u8::from_be_bytes)
    }

    pub fn u16(&mut self) -> Result<u16, Error> {
        self.array().map(u16::from_be_bytes)
    }

    pub fn u32(&mut self) -> Result<u32, Error> {
        self.array().map(u32::from_be_bytes)
    }

    pub fn ipv4(&mut self) -> Result<Ipv4Addr, Error> {
        self.array().map(Ipv4Addr::from)
    }

    pub fn address(&mut self, family: Family) -> Result<IpAddr, Error> {
        match family {
            Family::Ipv4 => self.array::<4>().map(IpAddr::from),
            Family::Ipv6 => self.array::<16>().map(IpAddr::from),
            Family::Other(_) => Err(UNSUPPORTED_FAMILY),
        }
    }

    /// An address family that has to be IPv4 or IPv6.
    pub fn family(&mut self) -> Result<Family, Error> {
        match self.u16()?.into() {
            Family::Other(_) => Err(UNSUPPORTED_FAMILY),
            family => Ok(family),
        }
    }

    /// A field behind a length of one octet.
    pub fn sized8(&mut self) -> Result<Reader<'a>, Error> {
        let len = self.u8()?;
        self.take(len.into())
    }

    /// A field behind a length of two octets.
    pub fn sized16(&mut self) -> Result<Reader<'a>, Error> {
        let len = self.u16()?;
        self.take(len.into())
    }

    /// Reads items until nothing is left.
    pub fn list<T>(
        &mut self,
        mut item: impl FnMut(&mut Self) -> Result<T, Error>,
    ) -> Result<Vec<T>, Error> {
        std::iter::from_fn(|| (!self.is_empty()).then(|| item(self))).collect()
    }

    /// Runs `read`, which has to use every octet.
    pub fn whole<T>(
        mut self,
        read: impl FnOnce(&mut Self) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let value = read(&mut self)?;
        self.is_empty().then_some(value).ok_or(Error::malformed("the value is too long"))
    }
}

const UNSUPPORTED_FAMILY: Error =
    Error::new(StatusCode::UnsupportedAddressFamily, "the family is neither IPv4 nor IPv6");

/// Appends fields to a buffer, and remembers whether a length overflowed its field.
pub(super) struct Writer<'a> {
    out: &'a mut Vec<u8>,
    overflowed: bool,
}

impl<'a> Writer<'a> {
    /// Runs `write`. On failure `out` is left as it was.
    pub fn append(out: &'a mut Vec<u8>, write: impl FnOnce(&mut Self)) -> Result<(), TooLong> {
        let start = out.len();
        let mut writer = Self { out, overflowed: false };
        write(&mut writer);
        if writer.overflowed {
            writer.out.truncate(start);
            return Err(TooLong);
        }
        Ok(())
    }

    pub fn bytes(&mut self, bytes: &[u8]) -> &mut Self {
        self.out.extend_from_slice(bytes);
        self
    }

    pub fn u8(&mut self, value: u8) -> &mut Self {
        self.bytes(&[value])
    }

    pub fn u16(&mut self, value: u16) -> &mut Self {
        self.bytes(&value.to_be_bytes())
    }

    pub fn u32(&mut self, value: u32) -> &mut Self {
        self.bytes(&value.to_be_bytes())
    }

    pub fn address(&mut self, address: impl Into<IpAddr>) -> &mut Self {
        match address.into() {
            IpAddr::V4(address) => self.bytes(&address.octets()),
            IpAddr::V6(address) => self.bytes(&address.octets()),
        }
    }

    /// Writes each of `items`.
    pub fn each<T>(
        &mut self,
        items: impl IntoIterator<Item = T>,
        mut write: impl FnMut(&mut Self, T) -> &mut Self,
    ) -> &mut Self {
        items.into_iter().fold(self, &mut write)
    }

    /// Writes a field behind a length of one octet.
    pub fn sized8(&mut self, write: impl FnOnce(&mut Self) -> &mut Self) -> &mut Self {
        self.sized::<1>(0, write)
    }

    /// Writes a field behind a length of two octets.
    pub fn sized16(&mut self, write: impl FnOnce(&mut Self) -> &mut Self) -> &mut Self {
        self.sized::<2>(0, write)
    }

    /// Writes a field behind a length of `N` octets, which is the field's plus `bias`.
    pub fn sized<const N: usize>(
        &mut self,
        bias: isize,
        write: impl FnOnce(&mut Self) -> &mut Self,
    ) -> &mut Self {
        let start = self.bytes(&[0; N]).out.len();
        let len = (write(self).out.len() - start).saturating_add_signed(bias) as u64;
        self.overflowed |= len >> (8 * N) != 0;
        self.out[start - N..start].copy_from_slice(&len.to_be_bytes()[8 - N..]);
        self
    }
}

/// `mask` if `set`, else no bits.
pub(super) fn flag<T: Default>(set: bool, mask: T) -> T {
    if set { mask } else { T::default() }
}
