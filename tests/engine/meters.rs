//! The counters of circuits, labels, streams and members.

use std::collections::BTreeMap;

use softpe_channel::Meter;

use crate::frames::*;
use crate::rig::Rig;

const ROUTER: &str = "
    core = [{ interface = 'core0' }]
    lsp = [{ to = '198.51.100.2', interface = 'core0', next-hop = '192.0.2.2' }]
    transit = [{ in-label = 20, interface = 'core0', next-hop = '192.0.2.2', label = 30 }]
    tree = [
      { name = 'in', root = '198.51.100.2', in-label = 21 },
      { name = 'out', branches = [
        { interface = 'core0', next-hop = '192.0.2.2', label = 31 },
        { interface = 'core0', next-hop = '192.0.2.3', label = 31 },
      ] },
    ]
    [[vpls]]
    name = 'blue'
    ac = [{ interface = 'ce0' }]
    pw = [{ peer = '198.51.100.2', in-label = 22, out-label = 32, control-word = false }]
    send = [{ tree = 'out', group = '233.252.0.1' }]
    receive = [{ tree = 'in', label = 23 }]";

/// Labels count whole frames as they arrived, and the others the customer's frames.
#[test]
fn each_entry_counts_the_frames_that_used_it() {
    let mut rig = Rig::running(ROUTER, 1600);
    let (ether_type, packet) = ip([203, 0, 113, 1].into(), [233, 252, 0, 1].into(), UDP, &[0; 66]);
    let stream = ethernet([1, 0, 0x5e, 0x7c, 0, 1], host(0), ether_type, &packet);
    let (there, back) = (plain(host(1), host(0), 60), plain(host(0), host(1), 70));
    let times = |count, frame: &[u8]| vec![frame.to_vec(); count];
    rig.receive("ce0", &[times(3, &there), times(40, &stream), times(2, &there)].concat());
    let labelled = [(7, &[22][..]), (50, &[21, 23]), (11, &[20, 99]), (2, &[22])];
    rig.receive("core0", &labelled.map(|(n, labels)| times(n, &arriving(labels, &back))).concat());
    rig.receive("ce0", &times(70, &there));

    let meters = rig.dataplane.counters().meters;
    let name = |meter| match meter {
        Meter::Circuit(_) => "from ce0".into(),
        Meter::Label(label) => format!("label {label}"),
        Meter::ContextLabel(inner) => format!("inner label {}", inner.label),
        Meter::Stream(_, stream) => stream.to_string(),
        Meter::Member(member) => rig.model.member_name(member).unwrap(),
    };
    let counted: BTreeMap<_, _> =
        meters.into_iter().map(|(meter, sum)| (name(meter), (sum.frames, sum.bytes))).collect();
    let due = [
        ("from ce0", (115, 75 * 60 + 40 * 100)),
        ("label 20", (11, 11 * 92)),
        ("label 21", (50, 50 * 92)),
        ("label 22", (9, 9 * 88)),
        ("inner label 23", (50, 50 * 92)),
        ("(*,233.252.0.1)", (40, 40 * 100)),
        ("ac ce0", (59, 59 * 70)),
        ("pw 198.51.100.2", (75, 75 * 60)),
        ("tree out", (40, 40 * 100)),
    ];
    assert_eq!(counted, due.map(|(name, sum)| (name.to_string(), sum)).into());
}
