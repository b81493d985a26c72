//! Pseudowire frames that Cisco routers sent each other, replayed in memory.

use std::env;
use std::fs::File;
use std::path::Path;

use anyhow::Result;
use pcap_file::pcap::PcapReader;
use softpe_control::model::Link;
use softpe_wire::Mac;

use crate::frames::{Address, Entry, MPLS, word};
use crate::rig::{Outcome, Rig};
use crate::skip::skip;

/// The link header, two labels and the control word.
const OVERHEAD: usize = 14 + 4 + 4 + 4;

/// A PE with the address `own`, that ends the LSP `label` and sends with it to `neighbour`.
fn pe(own: Address, neighbour: Address, label: u32) -> Rig {
    let text = format!(
        "core = [{{ interface = 'core0' }}]
        transit = [{{ in-label = {label} }}]
        lsp = [{{ to = '198.51.100.2', interface = 'core0', next-hop = '192.0.2.2', label = {label} }}]
        [[vpls]]
        name = 'blue'
        ac = [{{ interface = 'ce0' }}]
        pw = [{{ peer = '198.51.100.2', in-label = 16, out-label = 16 }}]"
    );
    let mut rig = Rig::running(&text, 1600);
    rig.model.set_link("core0", Some(Link { ifindex: 9, mac: Mac(own), mtu: 1600, up: true }));
    rig.set_neighbour("core0", [192, 0, 2, 2].into(), Some(neighbour));
    rig.settle();
    rig
}

/// The frames with two labels. The others are the routers' own IP, and keepalives.
fn pseudowire_frames(file: &Path) -> Result<Vec<Vec<u8>>> {
    let (mut reader, mut frames) = (PcapReader::new(File::open(file)?)?, Vec::new());
    while let Some(packet) = reader.next_packet() {
        frames.push(packet?.data().to_vec());
    }
    frames.retain(|frame| word(frame, 12) == Some(MPLS) && frame[16] & 1 == 0);
    Ok(frames)
}

fn replay(name: &str, count: usize) -> Result<()> {
    let Some(folder) = env::var_os("SOFTPE_CAPTURES") else {
        return skip("SOFTPE_CAPTURES is not set");
    };
    let frames = pseudowire_frames(&Path::new(&folder).join("pw").join(name))?;
    assert_eq!(frames.len(), count);
    for mut frame in frames {
        let [to, from]: [Address; 2] = [0, 6].map(|at| *frame[at..].first_chunk().unwrap());
        let (transport, _) = Entry::read(&frame[14..]).unwrap();
        let customer = frame[OVERHEAD..].to_vec();
        let mut receiver = pe(to, from, transport.label);
        assert_eq!(receiver.receive("core0", &[&frame]), Outcome::sent("ce0", &customer));
        assert_eq!(receiver.macs().into_values().collect::<Vec<_>>(), ["pw 198.51.100.2"]);

        // The capture was taken one hop from the sender.
        frame[17] += 1;
        let mut sender = pe(from, to, transport.label);
        assert_eq!(sender.receive("ce0", &[&customer]), Outcome::sent("core0", &frame));
    }
    Ok(())
}

#[test]
fn untagged_frames_are_the_same_in_both_directions() -> Result<()> {
    replay("packetlife-eompls.pcap", 30)
}

#[test]
fn tagged_frames_are_the_same_in_both_directions() -> Result<()> {
    replay("packetlife-eompls-802.1q.pcap", 10)
}
