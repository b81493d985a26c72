//! Reading pcap, pcapng and hex files, a record at a time.

use std::fs::File;
use std::io::{self, BufRead, BufReader, ErrorKind, Read};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use pcap_file::pcap::PcapReader;
use pcap_file::pcapng::blocks::{ENHANCED_PACKET_BLOCK, PACKET_BLOCK, SIMPLE_PACKET_BLOCK};
use pcap_file::pcapng::{Block, PcapNgReader};
use pcap_file::{DataLink, pcap::PcapTsResolution};

use super::Frame;
use crate::output::printable;

const MAX_LINE: usize = 1 << 20;

/// A frame of a capture, or a line of a hex file.
pub struct Record {
    /// Numbered, and otherwise empty.
    pub frame: Frame,
    /// None in a hex file.
    pub link: Option<DataLink>,
    /// An error if this record is unreadable, though later ones may not be.
    pub data: Result<Vec<u8>>,
}

impl Record {
    fn unreadable(error: impl Into<anyhow::Error>) -> Self {
        Self { frame: Frame::default(), link: None, data: Err(error.into()) }
    }

    fn captured(link: DataLink, time: Option<Duration>, data: &[u8], original_len: u32) -> Self {
        let mut frame = Frame::default();
        frame.time_us = time.and_then(|time| time.as_micros().try_into().ok());
        frame.snapped = data.len() < original_len as usize;
        if frame.snapped {
            frame.note(format_args!("only {} of {original_len} bytes were captured", data.len()));
        }
        Self { frame, link: Some(link), data: Ok(data.to_vec()) }
    }
}

type Source = Box<dyn Read>;

enum Format {
    Pcap(PcapReader<Source>),
    PcapNg(PcapNgReader<Source>),
    Hex(BufReader<Source>),
}

pub struct Input {
    format: Format,
    /// How many frames or lines have been read.
    count: u64,
}

impl Input {
    /// Opens a file, and gives the name that errors call it by.
    pub fn open(path: &Path) -> Result<(Self, String)> {
        let (name, source): (_, io::Result<Source>) = match path == Path::new("-") {
            true => ("standard input".into(), Ok(Box::new(io::stdin()))),
            false => (
                printable(&path.to_string_lossy()),
                File::open(path).map(|file| Box::new(file) as _),
            ),
        };
        let format = source.map_err(Into::into).and_then(Format::detect);
        let format = format.with_context(|| format!("cannot read {name}"))?;
        Ok((Self { format, count: 0 }, name))
    }

    /// What a record is called.
    pub fn unit(&self) -> &'static str {
        if matches!(self.format, Format::Hex(_)) { "line" } else { "frame" }
    }

    /// After an error, nothing more can be read.
    pub fn next_record(&mut self) -> Result<Option<Record>> {
        loop {
            self.count += 1;
            let record = match &mut self.format {
                Format::Pcap(reader) => pcap(reader),
                Format::PcapNg(reader) => pcapng(reader),
                Format::Hex(reader) => hex_line(reader),
            };
            let place = || format!("{} {}", self.unit(), self.count);
            match record.map_err(plain_end).with_context(place)? {
                Some(Record { link: None, data: Ok(line), .. }) if line.is_empty() => {}
                Some(mut record) => {
                    record.frame.number = self.count;
                    return Ok(Some(record));
                }
                None => return Ok(None),
            }
        }
    }
}

impl Format {
    fn detect(mut source: Source) -> Result<Self> {
        let mut magic = Vec::new();
        source.by_ref().take(4).read_to_end(&mut magic)?;
        let source: Source = Box::new(io::Cursor::new(magic.clone()).chain(source));
        let header = |error| plain_end(error).context("its header is bad");
        Ok(match magic[..] {
            [] => bail!("it is empty"),
            [0xa1, 0xb2, ..] | [_, _, 0xb2, 0xa1] => {
                Self::Pcap(PcapReader::new(source).map_err(|error| header(error.into()))?)
            }
            [0x0a, 0x0d, 0x0d, 0x0a] => {
                Self::PcapNg(PcapNgReader::new(source).map_err(|error| header(error.into()))?)
            }
            [0x1f, 0x8b, ..] => {
                bail!("it is compressed; pipe it through `zcat` to `softpe decode -`")
            }
            _ => Self::Hex(BufReader::new(source)),
        })
    }
}

/// Says in plain words that the file is shorter than its contents claim.
fn plain_end(error: anyhow::Error) -> anyhow::Error {
    let mut causes = error.chain().filter_map(|cause| cause.downcast_ref::<io::Error>());
    match causes.any(|cause| cause.kind() == ErrorKind::UnexpectedEof) {
        true => anyhow!("the file is cut short, or a length in it is wrong"),
        false => error,
    }
}

fn pcap(reader: &mut PcapReader<Source>) -> Result<Option<Record>> {
    let header = reader.header();
    // Raw, since some writers exceed their own snap length, and that harms nothing.
    Ok(reader.next_raw_packet().transpose()?.map(|packet| {
        let fraction = match header.ts_resolution {
            PcapTsResolution::MicroSecond => Duration::from_micros(packet.ts_frac.into()),
            PcapTsResolution::NanoSecond => Duration::from_nanos(packet.ts_frac.into()),
        };
        let time = Duration::from_secs(packet.ts_sec.into()) + fraction;
        Record::captured(header.datalink, Some(time), &packet.data, packet.orig_len)
    }))
}

fn pcapng(reader: &mut PcapNgReader<Source>) -> Result<Option<Record>> {
    // Raw, so that a block with bad contents does not end the file.
    while let Some((block, state)) = reader.next_raw_block().transpose()? {
        if !matches!(block.type_, ENHANCED_PACKET_BLOCK | PACKET_BLOCK | SIMPLE_PACKET_BLOCK) {
            continue;
        }
        let (interface, time, data, original_len) = match block.try_into_block(state) {
            Ok(Block::EnhancedPacket(p)) => {
                (p.interface_id, Some(p.timestamp), p.data, p.original_len)
            }
            Ok(Block::Packet(p)) => {
                (p.interface_id.into(), Some(p.timestamp), p.data, p.original_len)
            }
            Ok(Block::SimplePacket(p)) => (0, None, p.data, p.original_len),
            Ok(_) => continue,
            Err(error) => return Ok(Some(Record::unreadable(error))),
        };
        return Ok(Some(match state.interfaces().get(interface as usize) {
            Some(interface) => Record::captured(interface.linktype, time, &data, original_len),
            None => Record::unreadable(anyhow!("the file does not describe interface {interface}")),
        }));
    }
    Ok(None)
}

/// Blanks and colons may separate the digits, and `#` starts a comment.
fn hex_line(reader: &mut impl BufRead) -> Result<Option<Record>> {
    let mut line = Vec::new();
    if reader.take(MAX_LINE as u64).read_until(b'\n', &mut line)? == 0 {
        return Ok(None);
    }
    let text = str::from_utf8(&line).ok().filter(|text| !text.contains('\0'));
    let text = text.context("this is not a pcap, pcapng or hex file")?;
    ensure!(line.len() < MAX_LINE, "it is longer than {MAX_LINE} characters");
    let wanted = text.chars().take_while(|c| *c != '#');
    let digits: String = wanted.filter(|c| !c.is_whitespace() && *c != ':').collect();
    let data = match digits.chars().find(|c| !c.is_ascii_hexdigit()) {
        Some(stray) => Err(anyhow!("{stray:?} is not a hex digit")),
        None => hex::decode(digits).map_err(|_| anyhow!("it has an odd number of hex digits")),
    };
    Ok(Some(Record { frame: Frame::default(), link: None, data }))
}
