//! What the tests share.

use std::io::{self, Seek, Write};
use std::path::PathBuf;
use std::process::{Command, Output};
use std::time::Duration;
use std::{env, fs, thread};

use etherparse::PacketBuilder;
use pcap_file::DataLink;
use pcap_file::pcap::{PcapPacket, PcapWriter};
use pcap_file::pcapng::PcapNgWriter;
use pcap_file::pcapng::blocks::enhanced_packet::EnhancedPacketBlock;
use pcap_file::pcapng::blocks::interface_description::InterfaceDescriptionBlock;
use serde_json::Value;
use softpe_wire::ldp::{Hello, LdpId, Message, PORT, PduWriter};

pub const SOFTPE: &str = env!("CARGO_BIN_EXE_softpe");
pub const PE1: [u8; 4] = [198, 51, 100, 1];
pub const PE2: [u8; 4] = [198, 51, 100, 2];
pub const MAC1: [u8; 6] = [2, 0, 0, 0, 0, 1];
pub const MAC2: [u8; 6] = [2, 0, 0, 0, 0, 2];

/// Says why a test cannot run, which fails it if all tests are required.
pub fn skip(why: &str) {
    assert!(env::var_os("SOFTPE_REQUIRE_ALL").is_none(), "this test cannot run: {why}");
    // Unlike `eprintln!`, this is not swallowed when the test passes.
    _ = writeln!(io::stderr(), "skipped {}: {why}", thread::current().name().unwrap_or("a test"));
}

/// The files in these folders of SOFTPE_CAPTURES, or None after skipping the test.
pub fn captures(folders: &[&str]) -> Option<Vec<PathBuf>> {
    let Some(root) = env::var_os("SOFTPE_CAPTURES").map(PathBuf::from) else {
        skip("SOFTPE_CAPTURES is not set");
        return None;
    };
    let entries = folders.iter().flat_map(|folder| fs::read_dir(root.join(folder)).unwrap());
    let mut files: Vec<_> = entries.map(|entry| entry.unwrap().path()).collect();
    assert!(!files.is_empty(), "no captures in {folders:?}");
    files.sort();
    Some(files)
}

/// Runs a command with `input` on its standard input.
pub fn feed(command: &mut Command, input: &[u8]) -> io::Result<Output> {
    let mut file = tempfile::tempfile()?;
    file.write_all(input)?;
    file.rewind()?;
    command.stdin(file).output()
}

pub struct Decoded {
    pub status: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

pub fn decode_text(input: &[u8], flags: &[&str]) -> Decoded {
    let output = feed(Command::new(SOFTPE).args(["decode", "-"]).args(flags), input).unwrap();
    let [stdout, stderr] = [output.stdout, output.stderr].map(|t| String::from_utf8(t).unwrap());
    Decoded { status: output.status.code(), stdout, stderr }
}

pub fn decode(input: &[u8], flags: &[&str]) -> Decoded {
    decode_text(input, &[flags, &["--json"]].concat())
}

impl Decoded {
    #[track_caller]
    pub fn clean(self) -> Self {
        assert_eq!((self.status, self.stderr.as_str()), (Some(0), ""));
        self
    }

    /// Asserts that it failed, with one line on standard error for each of `causes`.
    #[track_caller]
    pub fn failed(self, causes: &[&str]) -> Self {
        assert_eq!(self.status, Some(1), "{}", self.stderr);
        assert_eq!(self.stderr.lines().count(), causes.len(), "{}", self.stderr);
        for (line, cause) in self.stderr.lines().zip(causes) {
            assert!(
                line.starts_with("error: ") && line.contains(cause),
                "{line:?} lacks {cause:?}"
            );
        }
        self
    }

    pub fn frames(&self) -> Vec<Value> {
        self.stdout.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    /// The frame number and the ID of every LDP message.
    pub fn message_ids(&self) -> Vec<(u64, u64)> {
        let mut ids = Vec::new();
        for frame in self.frames() {
            let messages = items(&frame["layers"]).iter().flat_map(|l| items(&l["messages"]));
            let number = frame["frame"].as_u64().unwrap();
            ids.extend(messages.map(|message| (number, message["id"].as_u64().unwrap())));
        }
        ids
    }
}

/// The items of an array, or none.
pub fn items(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

pub fn pcap(frames: impl IntoIterator<Item: AsRef<[u8]>>) -> Vec<u8> {
    let mut writer = PcapWriter::new(Vec::new()).unwrap();
    for (number, frame) in (0..).zip(frames) {
        let (time, frame) = (Duration::from_millis(number), frame.as_ref());
        writer.write_packet(&PcapPacket::new(time, frame.len() as u32, frame).unwrap()).unwrap();
    }
    writer.into_inner()
}

pub fn pcapng(link: DataLink, frames: &[Vec<u8>]) -> Vec<u8> {
    let mut writer = PcapNgWriter::new(Vec::new()).unwrap();
    writer.write_pcapng_block(InterfaceDescriptionBlock::new(link, 0)).unwrap();
    for frame in frames {
        let (original_len, data) = (frame.len() as u32, frame.into());
        let (timestamp, options) = (Duration::ZERO, vec![]);
        let block = EnhancedPacketBlock { interface_id: 0, timestamp, original_len, data, options };
        writer.write_pcapng_block(block).unwrap();
    }
    writer.into_inner()
}

pub fn writer() -> PduWriter {
    PduWriter::new(LdpId::platform(PE1.into()))
}

pub fn pdus(messages: &[Message]) -> Vec<u8> {
    let mut writer = writer();
    messages.iter().for_each(|message| _ = writer.push(message).unwrap());
    writer.take()
}

/// A frame of the LDP session from `port`.
pub fn segment_from(port: u16, sequence: u32, syn: bool, payload: &[u8]) -> Vec<u8> {
    segment_between((port, PORT), sequence, syn, payload)
}

fn segment_between((from, to): (u16, u16), sequence: u32, syn: bool, payload: &[u8]) -> Vec<u8> {
    let tcp =
        PacketBuilder::ethernet2(MAC1, MAC2).ipv4(PE1, PE2, 255).tcp(from, to, sequence, 65535);
    let mut frame = Vec::new();
    if syn { tcp.syn() } else { tcp.ack(1) }.write(&mut frame, payload).unwrap();
    frame
}

pub fn segment(sequence: u32, payload: &[u8]) -> Vec<u8> {
    segment_from(40000, sequence, false, payload)
}

/// One frame of an LDP session for each payload, in sequence.
pub fn session(payloads: impl IntoIterator<Item: AsRef<[u8]>>) -> Vec<Vec<u8>> {
    session_between((40000, PORT), payloads)
}

pub fn session_between(
    ports: (u16, u16),
    payloads: impl IntoIterator<Item: AsRef<[u8]>>,
) -> Vec<Vec<u8>> {
    let mut sequence = 1;
    let frame = |payload: &[u8], sequence: &mut u32| {
        let sequence = std::mem::replace(sequence, *sequence + payload.len() as u32);
        segment_between(ports, sequence, false, payload)
    };
    payloads.into_iter().map(|payload| frame(payload.as_ref(), &mut sequence)).collect()
}

pub fn datagram(payload: &[u8]) -> Vec<u8> {
    let udp = PacketBuilder::ethernet2(MAC1, MAC2).ipv4(PE1, PE2, 255).udp(PORT, PORT);
    let mut frame = Vec::new();
    udp.write(&mut frame, payload).unwrap();
    frame
}

pub fn hello() -> Vec<u8> {
    datagram(&pdus(&[Message::Hello(Hello::default())]))
}

pub fn mutate(random: &mut fastrand::Rng, original: &[u8]) -> Vec<u8> {
    let mut bytes = original.to_vec();
    for _ in 0..random.usize(1..4) {
        let at = random.usize(..bytes.len());
        bytes[at] = [0, 0xff, bytes[at] ^ 1 << random.u8(..8), random.u8(..)][random.usize(..4)];
    }
    if random.u8(..4) == 0 {
        bytes.truncate(random.usize(..bytes.len()));
    }
    bytes
}
