//! The engine's short cuts against its long way, which is the one that a traced frame takes.
//!
//! Two routers get the same trains of frames, with one odd frame in each. They must send, count
//! and learn the same.

use std::time::Duration;

use fastrand::Rng;

use crate::frames::*;
use crate::rig::{MAX_MACS, Rig};

/// Labels and VLANs differ by one bit, so that a damaged frame is often another customer's.
const CONFIGURATION: &str = "
    core = [{ interface = 'core0' }, { interface = 'core1', vlan = 7, border = true, border-labels = [111] }]
    lsp = [
      { to = '198.51.100.2', interface = 'core0', next-hop = '192.0.2.2', label = 1002 },
      { to = '198.51.100.3', interface = 'core1', next-hop = '192.0.2.3' },
    ]
    tree = [
      { name = 'two', root = '198.51.100.2', in-label = 110 },
      { name = 'three', root = '198.51.100.3', in-label = 111, control-word = true },
    ]
    [[vpls]]
    name = 'blue'
    mtu = 100
    ac = [{ interface = 'ce0' }]
    pw = [
      { peer = '198.51.100.2', in-label = 100, out-label = 200 },
      { peer = '198.51.100.3', in-label = 102, out-label = 202, control-word = false },
    ]
    receive = [{ tree = 'two', label = 500 }, { tree = 'three', label = 501 }]
    [[vpls]]
    name = 'red'
    l2-control = 'drop'
    ac = [{ interface = 'ce1' }]
    pw = [
      { peer = '198.51.100.2', in-label = 101, out-label = 201 },
      { peer = '198.51.100.3', in-label = 103, out-label = 203 },
    ]
    receive = [{ tree = 'two', label = 501 }, { tree = 'three', label = 500 }]
    [[vpls]]
    name = 'green'
    e-tree = { root-vlan = 10, leaf-vlan = 11 }
    ac = [
      { interface = 'ce2', vlan = 2 },
      { interface = 'ce2', vlan = 3, role = 'leaf' },
      { interface = 'ce3', role = 'leaf' },
      { interface = 'ce4' },
    ]
    pw = [{ peer = '198.51.100.2', in-label = 104, out-label = 204 }]";

/// A port, how a customer's frame is wrapped to arrive on it, and the site that sends there.
type Way = (&'static str, fn(&[u8]) -> Vec<u8>, u8);

const WAYS: [Way; 15] = [
    ("ce0", <[u8]>::to_vec, 0),
    ("ce1", <[u8]>::to_vec, 0),
    ("ce3", <[u8]>::to_vec, 0),
    ("ce4", <[u8]>::to_vec, 1),
    ("ce2", |frame| tagged(frame, DOT1Q, 2), 2),
    ("ce2", |frame| tagged(frame, DOT1AD, 3), 3),
    ("core0", |frame| arriving(&[104], &with_control_word(&tagged(frame, DOT1Q, 11))), 4),
    ("core0", |frame| arriving(&[100], &with_control_word(frame)), 1),
    ("core0", |frame| arriving(&[101], &with_control_word(frame)), 1),
    ("core0", |frame| arriving(&[102], frame), 2),
    ("core0", |frame| arriving(&[110, 500], frame), 1),
    ("core0", |frame| arriving(&[110, 501], frame), 1),
    ("core0", |frame| arriving(&[111, 501], &with_control_word(frame)), 2),
    ("core1", |frame| tagged(&arriving(&[103], &with_control_word(frame)), DOT1Q, 7), 2),
    ("core1", |frame| tagged(&arriving(&[111, 500], &with_control_word(frame)), DOT1Q, 7), 2),
];

/// With these the table is nearly full, so that some addresses are not in their home buckets.
const STATIONS: u8 = (MAX_MACS / 12) as u8;

fn station(site: u8, number: u8) -> Address {
    [2, 0, 0, 0, site, number]
}

struct Twins([Rig; 2]);

impl Twins {
    fn new() -> Self {
        let mut rigs = [(); 2].map(|()| Rig::running(CONFIGURATION, 400));
        rigs[1].dataplane.trace(u64::MAX);
        let mut twins = Self(rigs);
        for (port, wrap, site) in WAYS {
            let hello = |number| wrap(&plain(BROADCAST, station(site, number), 60));
            twins.receive(port, &(0..STATIONS).map(hello).collect::<Vec<_>>());
        }
        twins
    }

    fn receive(&mut self, port: &str, frames: &[Vec<u8>]) {
        let [quick, long] = self.0.each_mut().map(|rig| rig.receive(port, frames));
        let shown = || frames.iter().map(hex::encode).collect::<Vec<_>>().join("\n");
        assert!(quick == long, "{quick:02x?}\n{long:02x?}\nfrom these on {port}:\n{}", shown());
        let [quick, long] = self.0.each_mut().map(|rig| rig.dataplane.counters());
        assert_eq!(quick, long, "after these on {port}:\n{}", shown());
    }

    fn assert_same_addresses_and_ages(&self) {
        let [quick, long] = self.0.each_ref().map(|rig| {
            let mut macs = rig.dataplane.macs();
            macs.sort_by_key(|entry| (entry.vsi, entry.mac));
            macs
        });
        assert_eq!(quick, long);
    }
}

/// 40 frames from one site's stations, to another's or with `None` to a group.
fn train(rng: &mut Rng, (_, wrap, from): Way, to: Option<u8>) -> Vec<Vec<u8>> {
    let mut frame = || {
        let to = to.map_or([1, 0x80, 0xc2, 0, 0, 16], |site| station(site, rng.u8(..STATIONS)));
        wrap(&plain(to, station(from, rng.u8(..STATIONS)), rng.usize(60..70)))
    };
    (0..40).map(|_| frame()).collect()
}

#[test]
fn a_train_with_one_odd_frame_fares_as_its_frames_do_alone() {
    let mut rng = Rng::with_seed(1);
    for way @ (port, wrap, from) in WAYS {
        let mut twins = Twins::new();
        let front = wrap(&[0; 14]).len();
        for bit in 0..front * 8 {
            let to = [None, Some(u8::from(from == 0))][rng.usize(..2)];
            let mut frames = train(&mut rng, way, to);
            frames[rng.usize(1..40)][bit / 8] ^= 1 << (bit % 8);
            twins.receive(port, &frames);
        }
        twins.0.iter_mut().for_each(|rig| rig.dataplane.advance(Duration::from_secs(5)));
        for to in [None, Some(0), Some(1), Some(2), Some(3), Some(4)] {
            // Around the ends of the headers, the service's MTU and the port's.
            let lengths = [0, 1, 100, 101, 374, 375, 378, 379, 400, 401];
            for length in lengths.map(|payload| front + payload).into_iter().chain([front - 1, 5]) {
                let mut frames = train(&mut rng, way, to);
                frames[rng.usize(..40)].resize(length, 0x5a);
                twins.receive(port, &frames);
            }
            twins.assert_same_addresses_and_ages();
        }
    }
}

#[test]
fn a_train_stops_at_a_service_that_snoops() {
    let (mut twins, (port, wrap, site)) = (Twins::new(), WAYS[10]);
    let (ether_type, packet) = ip([203, 0, 113, 1].into(), [232, 1, 1, 1].into(), UDP, &[0; 26]);
    let frames =
        vec![wrap(&ethernet([1, 0, 0x5e, 1, 1, 1], station(site, 0), ether_type, &packet)); 40];
    for (routers, copies) in [(Some(Default::default()), 0), (None, 40)] {
        for rig in &mut twins.0 {
            rig.model.set_snooping(&"blue".into(), routers.clone());
            rig.settle();
            assert_eq!(rig.receive(port, &frames).sent.len(), copies);
        }
    }
}
