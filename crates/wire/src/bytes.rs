//! Reading and writing the fields of a message.

use std::{
    marker::PhantomData,
    net::{IpAddr, Ipv4Addr},
};

/// A protocol's error for a value that is too short or too long.
pub trait Malformed {
    fn malformed(reason: &'static str) -> Self;
}

/// What is left of a value.
pub struct Reader<'a, E>(pub &'a [u8], PhantomData<E>);

impl<E> Copy for Reader<'_, E> {}

impl<E> Clone for Reader<'_, E> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<'a, E: Malformed> Reader<'a, E> {
    pub fn new(bytes: &'a [u8]) -> Self {
        Self(bytes, PhantomData)
    }

    fn short() -> E {
        E::malformed("the value ends early")
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn take(&mut self, len: usize) -> Result<Self, E> {
        self.0.split_off(..len).map(Self::new).ok_or_else(Self::short)
    }

    pub fn rest(&mut self) -> &'a [u8] {
        std::mem::take(&mut self.0)
    }

    pub fn array<const N: usize>(&mut self) -> Result<[u8; N], E> {
        let (first, rest) = self.0.split_first_chunk().ok_or_else(Self::short)?;
        self.0 = rest;
        Ok(*first)
    }

    pub fn u8(&mut self) -> Result<u8, E> {
        self.array().map(u8::from_be_bytes)
    }

    pub fn u16(&mut self) -> Result<u16, E> {
        self.array().map(u16::from_be_bytes)
    }

    pub fn u32(&mut self) -> Result<u32, E> {
        self.array().map(u32::from_be_bytes)
    }

    pub fn ipv4(&mut self) -> Result<Ipv4Addr, E> {
        self.array().map(Ipv4Addr::from)
    }

    /// An IPv4 or IPv6 address that fills what is left.
    pub fn last_address(&mut self) -> Result<IpAddr, E> {
        match self.0.len() {
            4 => self.array::<4>().map(IpAddr::from),
            16 => self.array::<16>().map(IpAddr::from),
            _ => Err(E::malformed("an address is neither 4 nor 16 octets long")),
        }
    }

    /// A field behind a length of one octet.
    pub fn sized8(&mut self) -> Result<Self, E> {
        let len = self.u8()?;
        self.take(len.into())
    }

    /// A field behind a length of two octets.
    pub fn sized16(&mut self) -> Result<Self, E> {
        let len = self.u16()?;
        self.take(len.into())
    }

    /// Reads items until nothing is left.
    pub fn list<T>(
        &mut self,
        mut item: impl FnMut(&mut Self) -> Result<T, E>,
    ) -> Result<Vec<T>, E> {
        std::iter::from_fn(|| (!self.is_empty()).then(|| item(self))).collect()
    }

    /// Runs `read`, which has to use every octet.
    pub fn whole<T>(mut self, read: impl FnOnce(&mut Self) -> Result<T, E>) -> Result<T, E> {
        let value = read(&mut self)?;
        self.is_empty().then_some(value).ok_or_else(|| E::malformed("the value is too long"))
    }
}

/// A field is too long for the length in front of it.
#[derive(Debug)]
pub struct Overflow;

/// Appends fields to a buffer, and remembers whether a length overflowed its field.
pub struct Writer<'a> {
    out: &'a mut Vec<u8>,
    overflowed: bool,
}

impl<'a> Writer<'a> {
    /// Runs `write`. On failure `out` is left as it was.
    pub fn append(out: &'a mut Vec<u8>, write: impl FnOnce(&mut Self)) -> Result<(), Overflow> {
        let start = out.len();
        let mut writer = Self { out, overflowed: false };
        write(&mut writer);
        if writer.overflowed {
            writer.out.truncate(start);
            return Err(Overflow);
        }
        Ok(())
    }

    /// What `write` writes, where the sizes of the fields rule out an overflow.
    pub fn bounded(
        write: impl for<'w, 'b> FnOnce(&'w mut Writer<'b>) -> &'w mut Writer<'b>,
    ) -> Vec<u8> {
        let mut out = Vec::with_capacity(64);
        let outcome = Writer::append(&mut out, |out| _ = write(out));
        debug_assert!(outcome.is_ok(), "a length overflowed");
        out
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
pub fn flag<T: Default>(set: bool, mask: T) -> T {
    if set { mask } else { T::default() }
}
