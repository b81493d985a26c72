//! Any frames on any port of a router in service. None passes between customers or leaks a buffer.

use std::cell::RefCell;

use softpe_sim::{Network, frame, mac};
use softpe_wire::Mac;

use crate::script;
use crate::stage::{self, ALL};

/// The lower bits of a step choose. Its upper bits repeat the frame, for the engine's short cuts.
const PORTS: [&str; 8] = ["x", "y", "a0", "a1", "b0", "b1", "c0", "d0"];

thread_local! {
    /// Bringing it up takes a thousand times as long as an input does. Only its MAC table changes.
    static NETWORK: RefCell<(Network, u64)> = RefCell::new(in_service());
}

/// With the number of free buffers.
fn in_service() -> (Network, u64) {
    let mut net = stage::network(&[], ALL);
    stage::perform(&mut net);
    let buffers = net.engine("dut").counters().buffers.free;
    (net, buffers)
}

pub fn samples() -> Vec<Vec<u8>> {
    let (mut net, mut steps) = (in_service().0, Vec::new());
    for (how, port) in (0..).zip(PORTS).skip(2) {
        let [near, far] = ["near", "far"].map(|it| mac(&format!("{it}{port}")));
        let report = softpe_sim::report("far", None, "ff15::1".parse().unwrap(), true);
        for sent in [frame(Mac::BROADCAST, far), frame(near, far), stage::stream("far"), report] {
            let crossings = net.inject_at("x", port, &sent).crossings.into_iter();
            steps.extend(crossings.filter(|it| it.to == "dut").map(|it| (0, it.frame)));
            steps.push((how, sent));
        }
        steps.push((how | 0x48, frame(far, near)));
    }
    steps.iter_mut().for_each(|(_, frame)| frame.truncate(120));
    script::samples(&steps)
}

pub fn run(input: &[u8]) {
    NETWORK.with_borrow_mut(|(net, buffers)| {
        for step in script::read(input) {
            let (port, frames) = (PORTS[usize::from(step.how & 7)], usize::from(step.how >> 3) + 1);
            let sent = net.process_batch("dut", port, &vec![step.body; frames]);
            let mut customers = Vec::from_iter(sent.iter().map(|(port, _)| &port[..1]));
            customers.push(&port[..1]);
            customers.retain(|it| !stage::PEERS.contains(it));
            customers.dedup();
            assert!(customers.len() < 2 && customers != ["z"], "{port} reached {sent:02x?}");
            let is_core = stage::PEERS.contains(&port);
            assert!(is_core || sent.iter().all(|(to, _)| to != port), "it came back to {port}");
        }
        assert_eq!(net.engine("dut").counters().buffers.free, *buffers);
    });
}
