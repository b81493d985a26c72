//! `softpe decode`.

mod bgp;
mod frame;
mod input;
mod ip;
mod ldp;
mod link;
mod mpls;
mod protocol;
mod rsvp;
mod snooped;
mod stream;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use clap::builder::PossibleValuesParser;
use pcap_file::DataLink;

use crate::output::{self, printable};
use frame::Frame;
use input::{Input, Record};
use protocol::Protocol;
use stream::Streams;

/// The most headers that are followed in one frame.
const MAX_DEPTH: usize = 64;

#[derive(clap::Args)]
pub struct Args {
    /// The file to read, or - for standard input
    file: PathBuf,
    /// What follows a label stack: ip, ethernet, ethernet-cw or data [default: a guess]
    ///
    /// With LABEL, it holds for the stacks that have that label. May be given several times.
    #[arg(long, value_name = "[LABEL=]KIND")]
    mpls_payload: Vec<mpls::Rule>,
    /// What each line of a hex file starts with [default: LDP or BGP, by the first bytes]
    #[arg(long, value_name = "PROTOCOL", value_parser = PossibleValuesParser::new(Layer::names()))]
    hex_as: Option<String>,
}

pub fn decode(args: Args, json: bool) -> Result<ExitCode> {
    let (mut input, name) = Input::open(&args.file)?;
    let mut decoder = Decoder {
        rules: args.mpls_payload,
        hex_as: args.hex_as.as_deref().and_then(Layer::named),
        streams: Streams::default(),
    };
    let unit = input.unit();
    let mut failed = false;
    let mut print = |frame: Frame| {
        match json {
            true => output::print_json_line(&frame)?,
            false => output::print(format_args!("{unit} {frame}"))?,
        }
        for error in &frame.errors {
            let (number, error) = (frame.number, printable(error));
            output::note(format_args!("error: {name}: {unit} {number}: {error}"));
            failed = true;
        }
        anyhow::Ok(())
    };
    let outcome = loop {
        match input.next_record() {
            Ok(Some(record)) => print(decoder.record(record))?,
            end => break end,
        }
        decoder.streams.take_leftovers().try_for_each(&mut print)?;
    };
    decoder.streams.close_all();
    decoder.streams.take_leftovers().try_for_each(&mut print)?;
    outcome.context(name)?;
    Ok(if failed { ExitCode::FAILURE } else { ExitCode::SUCCESS })
}

/// What some bytes start with.
#[derive(Clone, Copy)]
enum Layer {
    Link(DataLink),
    EtherType(u16),
    Mpls,
    ControlWord,
    Ip,
    /// Whole messages of a protocol.
    Messages(&'static Protocol),
    /// Something that has no name.
    Data,
}

/// The layer inside the one just read and its bytes, if there is more to read.
type Inner<'a> = Result<Option<(Layer, &'a [u8])>>;

impl Layer {
    const ETHERNET: Self = Self::Link(DataLink::ETHERNET);

    fn by_name() -> impl Iterator<Item = (&'static str, Self)> {
        let headers = [("ethernet", Self::ETHERNET), ("mpls", Self::Mpls), ("ip", Self::Ip)];
        let decoded = protocol::ALL.iter().filter(|protocol| protocol.codec.is_some());
        headers.into_iter().chain(decoded.map(|protocol| (protocol.name, Self::Messages(protocol))))
    }

    fn names() -> impl Iterator<Item = &'static str> {
        Self::by_name().map(|(name, _)| name)
    }

    fn named(wanted: &str) -> Option<Self> {
        Self::by_name().find_map(|(name, layer)| (name == wanted).then_some(layer))
    }
}

struct Decoder {
    rules: Vec<mpls::Rule>,
    hex_as: Option<Layer>,
    streams: Streams,
}

impl Decoder {
    fn record(&mut self, Record { mut frame, link, data }: Record) -> Frame {
        let outcome = data.and_then(|data| {
            let layer = link.map(Layer::Link).or(self.hex_as).or_else(|| protocol::sniff(&data));
            let layer = layer.context("it is neither LDP nor BGP; say what it is with --hex-as")?;
            self.layers(layer, &data, &mut frame)
        });
        match outcome {
            Ok(()) => {}
            // The fault is as likely to be the guess's as the frame's.
            Err(error) if frame.guessed => {
                frame.note(format_args!("if the guess holds, {error:#}"))
            }
            Err(error) => frame.error(format_args!("{error:#}")),
        }
        frame
    }

    fn layers(&mut self, layer: Layer, data: &[u8], frame: &mut Frame) -> Result<()> {
        let mut next = Some((layer, data));
        while let Some((layer, bytes)) = next {
            ensure!(frame.depth() < MAX_DEPTH, "it has more than {MAX_DEPTH} headers");
            next = match layer {
                Layer::Link(link) => link::link(link, bytes, frame)?,
                Layer::EtherType(ethertype) => link::ethertype(ethertype, bytes, frame)?,
                Layer::Mpls => mpls::entries(&self.rules, bytes, frame)?,
                Layer::ControlWord => mpls::control_word(bytes, frame)?,
                Layer::Ip => ip::packet(&mut self.streams, bytes, frame)?,
                Layer::Messages(protocol) => {
                    protocol.decode_all(bytes, frame);
                    None
                }
                Layer::Data => {
                    frame.undecoded("data", bytes);
                    None
                }
            };
        }
        Ok(())
    }
}
