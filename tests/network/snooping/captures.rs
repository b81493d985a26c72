//! Real captures, replayed in memory at their own pace, with each station on a port of its own.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{env, fs};

use pcap_file::pcap::PcapReader;
use pcap_file::pcapng::{Block, PcapNgReader};
use softpe_sim::Network;
use softpe_wire::ip::Header;

use crate::skip::skip;

const EXPECTED: &str = include_str!("captures.txt");
/// One capture's clock jumps by most of a year.
const LONGEST_PAUSE: Duration = Duration::from_secs(600);

/// The frames, each with its time since the first.
fn read(path: &Path) -> Vec<(Duration, Vec<u8>)> {
    let (file, mut frames) = (fs::read(path).unwrap(), Vec::new());
    if let Ok(mut reader) = PcapReader::new(&file[..]) {
        while let Some(packet) = reader.next_packet().transpose().unwrap() {
            frames.push((packet.timestamp(), packet.data().to_vec()));
        }
    } else {
        let mut reader = PcapNgReader::new(&file[..]).unwrap();
        while let Some(block) = reader.next_block().transpose().unwrap() {
            if let (Block::EnhancedPacket(packet), _) = block {
                frames.push((packet.timestamp, packet.data.to_vec()));
            }
        }
    }
    let (mut last, mut elapsed) = (frames[0].0, Duration::ZERO);
    for (time, _) in &mut frames {
        elapsed += (*time - std::mem::replace(&mut last, *time)).min(LONGEST_PAUSE);
        *time = elapsed;
    }
    frames
}

/// The state, in the words of `captures.txt`.
fn state(net: &Network, stations: &[String]) -> BTreeSet<String> {
    let station = |member: &str| &stations[member["ac p".len()..].parse::<usize>().unwrap()];
    let report = net.snooping("pe");
    let groups = report.groups(None, None, 100).groups.into_iter().map(|it| {
        let source = it.source.map_or("*".into(), |source| source.to_string());
        let excluded: String = it.excluded.iter().map(|source| format!("-{source}")).collect();
        format!("{} ({source}{excluded},{}) {} {}", station(&it.member), it.group, it.by, it.state)
    });
    let service = report.services().remove(0);
    assert_eq!(service.drops, []);
    let routers = service.members.iter().filter(|it| !it.gets_reports.is_empty()).map(|it| {
        format!("{} {}", station(&it.member), ["reports", "all"][it.gets_all_streams.len()])
    });
    let designated = service.neighbors.iter().filter(|it| it.designated);
    groups.chain(routers).chain(designated.map(|it| format!("{} dr", it.address))).collect()
}

fn replay(path: &Path, checks: &str) {
    let circuits = Vec::from_iter((0..12).map(|n| format!("{{ interface = 'p{n}' }}"))).join(",");
    let mut net = Network::new("pe");
    net.start("pe", &format!("[[vpls]]\nname = 'tv'\nsnooping = true\nac = [{circuits}]"));
    net.settle();
    let (start, mut frames, mut stations) =
        (net.elapsed(), read(path).into_iter().peekable(), vec![]);
    for check in checks.split("at ").skip(1) {
        let (seconds, expected) = check.split_once(':').unwrap();
        let end = Duration::from_secs_f64(seconds.parse().unwrap());
        while let Some((time, frame)) = frames.next_if(|(time, _)| *time <= end) {
            let Some(station) = Header::of(&frame).map(|it| it.source.to_string()) else {
                continue;
            };
            if !stations.contains(&station) {
                stations.push(station.clone());
            }
            let port = stations.iter().position(|it| *it == station).unwrap();
            net.run(start + time - net.elapsed());
            net.inject(&format!("p{port}"), &frame);
        }
        net.run(start + end - net.elapsed());
        let expected = expected.split([';', '\n']).map(str::trim).filter(|it| !it.is_empty());
        let expected = BTreeSet::from_iter(expected.map(String::from));
        assert_eq!(state(&net, &stations), expected, "{path:?} at {seconds} s");
    }
    assert!(frames.next().is_none(), "{path:?} goes on after its last check");
}

#[test]
fn captures_give_the_membership_that_the_rfcs_prescribe() -> anyhow::Result<()> {
    let Some(root) = env::var_os("SOFTPE_CAPTURES").map(PathBuf::from) else {
        return skip("SOFTPE_CAPTURES is not set");
    };
    let lines = EXPECTED.lines().filter(|line| !line.starts_with('#'));
    let mut replayed = BTreeSet::new();
    for case in Vec::from_iter(lines).join("\n").trim().split("\n\n") {
        let (name, checks) = case.split_once('\n').unwrap();
        replay(&root.join(name), checks);
        replayed.insert(root.join(name));
    }
    for folder in ["igmp", "mld", "pim"] {
        for entry in fs::read_dir(root.join(folder))? {
            assert!(replayed.contains(&entry?.path()), "a capture in {folder} has no case");
        }
    }
    Ok(())
}
