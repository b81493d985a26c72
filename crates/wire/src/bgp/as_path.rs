//! AS_PATH (RFC 4271 section 4.3), with AS numbers of either size (RFC 6793).

use std::fmt;

use super::{Reader, error::Reason, two_octet_as};
use crate::{bytes::Writer, macros::serialize_as_text};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum SegmentType {
    Set = 1,
    Sequence = 2,
    /// RFC 5065.
    ConfedSequence = 3,
    ConfedSet = 4,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Segment {
    pub kind: SegmentType,
    pub asns: Vec<u32>,
}

impl Segment {
    /// The most AS numbers in a segment on the wire.
    const MAX: usize = 255;

    fn length(&self) -> usize {
        match self.kind {
            SegmentType::Set => 1,
            SegmentType::Sequence => self.asns.len(),
            SegmentType::ConfedSequence | SegmentType::ConfedSet => 0,
        }
    }
}

/// The nearest AS comes first. It displays as `65001 65002 {65003,65004}`.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub struct AsPath(pub Vec<Segment>);

impl AsPath {
    /// As the decision process counts it (RFC 4271 section 9.1.2.2).
    pub fn length(&self) -> usize {
        self.0.iter().map(Segment::length).sum()
    }

    pub fn asns(&self) -> impl Iterator<Item = u32> {
        self.0.iter().flat_map(|segment| &segment.asns).copied()
    }

    pub fn contains(&self, asn: u32) -> bool {
        self.asns().any(|other| other == asn)
    }

    /// The AS that the route was learned from, if the path starts with a sequence.
    pub fn neighbor(&self) -> Option<u32> {
        let first = self.0.first().filter(|first| first.kind == SegmentType::Sequence)?;
        first.asns.first().copied()
    }

    /// RFC 4271 section 5.1.2.
    pub fn prepend(&mut self, asn: u32) {
        match self.0.first_mut() {
            Some(Segment { kind: SegmentType::Sequence, asns }) if asns.len() < Segment::MAX => {
                asns.insert(0, asn)
            }
            _ => self.0.insert(0, Segment { kind: SegmentType::Sequence, asns: vec![asn] }),
        }
    }

    /// RFC 7606 section 7.2, RFC 7607.
    pub(super) fn read(value: &mut Reader, four_octet: bool) -> Result<Self, Reason> {
        let segment = |value: &mut Reader| {
            let kind = match value.u8()? {
                1 => SegmentType::Set,
                2 => SegmentType::Sequence,
                3 => SegmentType::ConfedSequence,
                4 => SegmentType::ConfedSet,
                _ => return Err(Reason("a segment is of unknown type")),
            };
            let asns = (0..value.u8()?).map(|_| read_asn(value, four_octet));
            match asns.collect::<Result<Vec<_>, _>>()? {
                asns if asns.is_empty() => Err(Reason("a segment is empty")),
                asns => Ok(Segment { kind, asns }),
            }
        };
        value.list(segment).map(Self)
    }

    pub(super) fn write<'w, 'a>(
        &self,
        out: &'w mut Writer<'a>,
        four_octet: bool,
    ) -> &'w mut Writer<'a> {
        out.each(&self.0, |out, segment| {
            out.each(segment.asns.chunks(Segment::MAX), |out, asns| {
                out.u8(segment.kind as u8).u8(asns.len() as u8);
                out.each(asns, |out, asn| write_asn(out, *asn, four_octet))
            })
        })
    }

    /// Without the segments of a confederation, which an AS4_PATH never holds.
    pub(super) fn without_confederation(&self) -> Self {
        Self(self.0.iter().filter(|segment| segment.length() > 0).cloned().collect())
    }

    /// Puts an AS4_PATH in place of the end that it stands for (RFC 6793 section 4.2.3).
    pub(super) fn merge(&mut self, as4_path: &Self) {
        let Some(mut wanted) = self.length().checked_sub(as4_path.length()) else { return };
        let leading = std::mem::take(&mut self.0).into_iter().map_while(|mut segment| {
            if wanted == 0 && segment.length() > 0 {
                return None;
            }
            if segment.length() > wanted {
                segment.asns.truncate(wanted);
            }
            wanted -= segment.length();
            Some(segment)
        });
        for segment in leading.chain(as4_path.without_confederation().0) {
            match self.0.last_mut() {
                Some(last) if [last.kind, segment.kind] == [SegmentType::Sequence; 2] => {
                    last.asns.extend(segment.asns)
                }
                _ => self.0.push(segment),
            }
        }
    }
}

pub(super) fn read_asn(value: &mut Reader, four_octet: bool) -> Result<u32, Reason> {
    match if four_octet { value.u32()? } else { value.u16()?.into() } {
        0 => Err(Reason("it holds AS 0")),
        asn => Ok(asn),
    }
}

pub(super) fn write_asn<'w, 'a>(
    out: &'w mut Writer<'a>,
    asn: u32,
    four_octet: bool,
) -> &'w mut Writer<'a> {
    if four_octet { out.u32(asn) } else { out.u16(two_octet_as(asn)) }
}

impl fmt::Display for AsPath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let text = |segment: &Segment| {
            let asns: Vec<_> = segment.asns.iter().map(u32::to_string).collect();
            match segment.kind {
                SegmentType::Sequence => asns.join(" "),
                SegmentType::Set => format!("{{{}}}", asns.join(",")),
                SegmentType::ConfedSequence => format!("({})", asns.join(" ")),
                SegmentType::ConfedSet => format!("[{}]", asns.join(",")),
            }
        };
        f.write_str(&self.0.iter().map(text).collect::<Vec<_>>().join(" "))
    }
}

serialize_as_text!(AsPath);
