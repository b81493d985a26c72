//! Integrated Services data (RFC 2210 section 3).

use std::fmt;

use serde::{Serialize, Serializer};

use super::{Reader, error::Reason};
use crate::bytes::Writer;

const TOKEN_BUCKET: u8 = 127;
const RSPEC: u8 = 130;

/// A single-precision number that compares by its bits, so that a refresh equals what it repeats.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct Float(u32);

impl Float {
    pub const fn new(value: f32) -> Self {
        Self(value.to_bits())
    }

    pub const fn get(self) -> f32 {
        f32::from_bits(self.0)
    }
}

impl fmt::Debug for Float {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.get().fmt(f)
    }
}

impl Serialize for Float {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self.get() {
            whole if (whole as u64) as f32 == whole => serializer.serialize_u64(whole as u64),
            finite if finite.is_finite() => serializer.serialize_f32(finite),
            other => serializer.collect_str(&other),
        }
    }
}

/// A SENDER_TSPEC or a FLOWSPEC: a token bucket, in bytes and bytes a second.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize)]
pub struct TrafficSpec {
    pub service: u8,
    pub rate: Float,
    pub bucket: Float,
    pub peak: Float,
    pub min_policed_unit: u32,
    pub max_packet_size: u32,
    /// Of the guaranteed service.
    pub rspec: Option<Rspec>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize)]
pub struct Rspec {
    pub rate: Float,
    pub slack: u32,
}

impl TrafficSpec {
    /// The service number of a SENDER_TSPEC.
    pub const GENERAL: u8 = 1;
    pub const CONTROLLED_LOAD: u8 = 5;

    /// The SENDER_TSPEC of an LSP with this bandwidth.
    pub fn sender(bits_per_second: u64, max_packet_size: u32) -> Self {
        let rate = Float::new(bits_per_second as f32 / 8.0);
        let (bucket, peak) = (Float::new(max_packet_size as f32), Float::new(f32::INFINITY));
        let service = Self::GENERAL;
        Self { service, rate, bucket, peak, min_policed_unit: 20, max_packet_size, rspec: None }
    }

    /// The FLOWSPEC that reserves what this asks for.
    pub fn controlled_load(self) -> Self {
        Self { service: Self::CONTROLLED_LOAD, rspec: None, ..self }
    }

    /// `None` if the rate is negative or no number.
    pub fn bits_per_second(&self) -> Option<u64> {
        let rate = f64::from(self.rate.get());
        (rate.is_finite() && rate >= 0.0).then_some((rate * 8.0) as u64)
    }

    /// `None` for a service that has other parameters.
    pub(super) fn read(value: &mut Reader) -> Result<Option<Self>, Reason> {
        let (_, mut services) = part(value)?;
        let (service, mut parameters) = part(&mut services)?;
        let parameters = parameters.list(part)?;
        let (mut bucket, rspec) = match parameters[..] {
            [(TOKEN_BUCKET, bucket)] => (bucket, None),
            [(TOKEN_BUCKET, bucket), (RSPEC, mut rspec)] => {
                (bucket, Some(Rspec { rate: Float(rspec.u32()?), slack: rspec.u32()? }))
            }
            _ => return Ok(None),
        };
        Ok(Some(Self {
            service,
            rate: Float(bucket.u32()?),
            bucket: Float(bucket.u32()?),
            peak: Float(bucket.u32()?),
            min_policed_unit: bucket.u32()?,
            max_packet_size: bucket.u32()?,
            rspec,
        }))
    }

    pub(super) fn write<'w, 'a>(&self, out: &'w mut Writer<'a>) -> &'w mut Writer<'a> {
        let words = if self.rspec.is_some() { 9 } else { 6 };
        out.u16(0).u16(words + 1).u8(self.service).u8(0).u16(words);
        out.u8(TOKEN_BUCKET).u8(0).u16(5).u32(self.rate.0).u32(self.bucket.0).u32(self.peak.0);
        out.u32(self.min_policed_unit).u32(self.max_packet_size);
        out.each(self.rspec, |out, it| out.u8(RSPEC).u8(0).u16(2).u32(it.rate.0).u32(it.slack))
    }
}

/// The whole, a service and a parameter each have a number, flags, and a length in words.
fn part<'a>(value: &mut Reader<'a>) -> Result<(u8, Reader<'a>), Reason> {
    let (number, _flags, words) = (value.u8()?, value.u8()?, value.u16()?);
    Ok((number, value.take(usize::from(words) * 4)?))
}

/// An ADSPEC, kept as it came.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Adspec(pub(super) Vec<u8>);

/// The default general parameters of an ADSPEC (RFC 2210 section 3.3.2).
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
pub struct PathProperties {
    pub hops: Option<u32>,
    /// In bytes a second.
    pub bandwidth: Option<Float>,
    /// In microseconds.
    pub latency: Option<u32>,
    pub mtu: Option<u32>,
}

impl Adspec {
    /// As many as can be read.
    pub fn properties(&self) -> PathProperties {
        let general = part(&mut Reader::new(&self.0)).and_then(|(_, mut all)| part(&mut all));
        let parameters = general.and_then(|(_, mut general)| general.list(part));
        let parameters = parameters.unwrap_or_default();
        let word = |number| parameters.iter().copied().find(|it| it.0 == number)?.1.u32().ok();
        PathProperties {
            hops: word(4),
            bandwidth: word(6).map(Float),
            latency: word(8),
            mtu: word(10),
        }
    }
}

impl Serialize for Adspec {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.properties().serialize(serializer)
    }
}
