//! `softpe capture`.

use std::fs::File;
use std::io::{self, IsTerminal, Write};
use std::num::NonZeroU64;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use pcap_file::DataLink;
use pcap_file::pcapng::PcapNgWriter;
use pcap_file::pcapng::blocks::enhanced_packet::{EnhancedPacketBlock, EnhancedPacketOption};
use pcap_file::pcapng::blocks::interface_description::{
    InterfaceDescriptionBlock, InterfaceDescriptionOption,
};
use softpe_control::protocol::{CapturedFrame, Direction, Done, Request};

use crate::client::{Client, Stop, Tally, seconds};
use crate::output::{note, printable};

const SNAP_LEN: u32 = 262_144;

#[derive(clap::Args)]
pub struct Args {
    /// The interface, as the configuration names it
    port: String,
    /// The file to write, or - for standard output
    #[arg(short, long, value_name = "FILE", default_value = "-")]
    write: PathBuf,
    /// Stop after this many frames
    #[arg(short, long, value_name = "N")]
    count: Option<NonZeroU64>,
    /// Stop after this long
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    timeout: Option<Duration>,
}

pub async fn capture(mut client: Client, args: Args) -> Result<ExitCode> {
    let request = Request::Capture { port: args.port.clone(), count: args.count.map(Into::into) };
    // Asked first, so that a mistyped port does not empty the file.
    let Done {} = client.ask(&request).await?;
    let mut writer = Writer::new(open(&args.write)?, &args.port)?;
    let (mut stop, mut tally) = (Stop::new(args.timeout)?, Tally::default());
    note(format_args!("armed: capturing on {}", printable(&args.port)));
    let outcome = client.follow(&mut stop, &mut tally, |frame| writer.write(frame)).await;
    note(format_args!("captured {tally}"));
    outcome.map(|()| ExitCode::SUCCESS)
}

fn open(path: &Path) -> Result<File> {
    let file = if path == Path::new("-") {
        std::os::fd::AsFd::as_fd(&io::stdout()).try_clone_to_owned()?.into()
    } else {
        // It will hold customers' frames.
        let file = File::options().write(true).create(true).truncate(true).mode(0o600).open(path);
        file.with_context(|| format!("cannot write to {}", path.display()))?
    };
    ensure!(
        !file.is_terminal(),
        "pcapng is not for a terminal; give -w FILE, or pipe it to `tshark -r -`"
    );
    Ok(file)
}

/// Writes each block whole and at once, so that a reader at the end of a pipe keeps up.
struct Writer<W> {
    blocks: PcapNgWriter<Vec<u8>>,
    out: W,
}

impl<W: Write> Writer<W> {
    fn new(out: W, port: &str) -> Result<Self> {
        let mut writer = Self { blocks: PcapNgWriter::new(Vec::new())?, out };
        let mut interface = InterfaceDescriptionBlock::new(DataLink::ETHERNET, SNAP_LEN);
        interface.options.push(InterfaceDescriptionOption::IfName(port.into()));
        writer.blocks.write_pcapng_block(interface)?;
        writer.flush()?;
        Ok(writer)
    }

    fn write(&mut self, frame: CapturedFrame) -> Result<()> {
        let direction = match frame.direction {
            Direction::In => 0b01,
            Direction::Out => 0b10,
        };
        self.blocks.write_pcapng_block(EnhancedPacketBlock {
            interface_id: 0,
            timestamp: Duration::from_micros(frame.time_us),
            original_len: frame.data.len().try_into()?,
            data: frame.data.into(),
            options: vec![EnhancedPacketOption::Flags(direction)],
        })?;
        self.flush()
    }

    fn flush(&mut self) -> Result<()> {
        self.out.write_all(self.blocks.get_ref()).context("cannot write the capture")?;
        self.blocks.get_mut().clear();
        Ok(())
    }
}
