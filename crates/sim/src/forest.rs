//! Many RSVP-TE trees under message loss: a trial that a test and a benchmark share.

use std::time::Duration;

use softpe_wire::Mac;
use softpe_wire::rsvp::{Datagram, MessageType};

use crate::{Network, frame, mac};

const LEAVES_OF_BRANCH: u8 = 10;
const PATIENCE: Duration = Duration::from_secs(300);
/// A message whose every acknowledgement is lost is tried for 15.5 s, and then goes again with the
/// next refresh, up to 45 s later. Among 50,000 leaves some are.
const AFTERMATH: Duration = Duration::from_secs(80);
const CHECKS: u32 = 3;

/// A root, a core router, a branch router for every ten leaves, and the leaves. Each tree carries a
/// service that BGP signals, and reaches every leaf.
pub struct Forest {
    pub trees: u16,
    pub leaves: u8,
    /// The share of RSVP's packets that each link loses.
    pub loss: f64,
    /// How long they are to stay up.
    pub hold: Duration,
    pub seed: u64,
}

/// Times are virtual.
pub struct Growth {
    pub time_to_up: Duration,
    pub retransmissions: u64,
    /// While they stayed up.
    pub packets_held: usize,
}

impl Forest {
    /// Fails unless every tree comes to give each leaf one copy of a frame, and goes on doing so.
    pub fn grow(&self) -> Result<Growth, String> {
        tracing::subscriber::with_default(tracing::subscriber::NoSubscriber::new(), || {
            let mut net = self.plant();
            while let Err(fault) = self.is_grown(&mut net) {
                if net.elapsed() > PATIENCE {
                    return Err(format!("after {PATIENCE:?}, {fault}"));
                }
                net.run_seconds(1);
            }
            let (time_to_up, mut packets_held) = (net.elapsed(), 0);
            net.run(AFTERMATH);
            for _ in 0..CHECKS {
                let sent = net.watch_rsvp(|net| net.run(self.hold / CHECKS));
                packets_held += sent.len();
                // State that lapsed even for a moment would be torn down or signalled again.
                let messages =
                    sent.iter().flat_map(|it| Datagram::decode(&it.packet.payload).messages);
                for message in messages {
                    match message.map_err(|error| error.to_string())?.kind {
                        MessageType::Hello | MessageType::Ack | MessageType::Srefresh => {}
                        kind => return Err(format!("a {kind} was sent while all was to stay up")),
                    }
                }
                self.is_grown(&mut net)?;
            }
            let routers = net.names().into_iter();
            let neighbors = routers.flat_map(|router| net.rsvp(&router).neighbors());
            let retransmissions = neighbors.map(|it| it.retransmissions).sum();
            Ok(Growth { time_to_up, retransmissions, packets_held })
        })
    }

    fn plant(&self) -> Network {
        let links = (0..self.leaves).map(|leaf| match leaf % LEAVES_OF_BRANCH {
            0 => format!("core-b{}-leaf{leaf} ", leaf / LEAVES_OF_BRANCH),
            _ => format!("b{}-leaf{leaf} ", leaf / LEAVES_OF_BRANCH),
        });
        let mut net =
            Network::seeded(self.seed, &format!("root-core {}", String::from_iter(links)));
        net.conditions.loss = self.loss;
        let pe = |peers: String, port: &str, ve_id: u16, send: fn(u16) -> String| {
            let service = |tree| {
                format!(
                    "[[vpls]]\nname = 's{tree}'\nac = [{{ interface = '{port}', vlan = {tree} }}]\n\
                     bgp = {{ rd = '{ve_id}:{tree}', route-target = '1:{tree}', ve-id = {ve_id} }}\n{}",
                    send(tree)
                )
            };
            let services = String::from_iter((1..=self.trees).map(service));
            format!("[rsvp]\n[bgp]\nasn = 65000\nneighbor = [{peers}]\n{services}")
        };
        let peer = |name: &str| format!("{{ address = '@{name}', asn = 65000 }},");
        // The root reflects nothing, so leaves have no pseudowires to each other.
        let peers = (0..self.leaves).map(|leaf| peer(&format!("leaf{leaf}"))).collect();
        let send = |n| {
            format!("send = [{{ tree = 't{n}' }}]\n[[tree]]\nname = 't{n}'\nsignal = 'rsvp-te'\n")
        };
        net.start("root", &pe(peers, "in", 1, send));
        for leaf in 0..self.leaves {
            let text =
                pe(peer("root"), &format!("out{leaf}"), 2 + u16::from(leaf), |_| String::new());
            net.start(&format!("leaf{leaf}"), &text);
        }
        net.start_rest("[rsvp]");
        net
    }

    fn is_grown(&self, net: &mut Network) -> Result<(), String> {
        let links =
            1 + usize::from(self.leaves.div_ceil(LEAVES_OF_BRANCH)) + usize::from(self.leaves);
        for tree in (1..=self.trees).rev() {
            let mut sent = frame(Mac::BROADCAST, mac("in"));
            sent.splice(12..12, [[0x81, 0], tree.to_be_bytes()].concat());
            let trace = net.inject_at("root", "in", &sent);
            let mut ports = trace.receivers();
            ports.dedup();
            let intact = trace.deliveries.iter().filter(|copy| copy.frame == sent).count();
            let found = [ports.len(), intact, trace.deliveries.len(), trace.crossings.len()];
            if found != [self.leaves.into(), self.leaves.into(), self.leaves.into(), links] {
                let [ports, _, copies, links] = found;
                return Err(format!(
                    "tree {tree} gives {ports} leaves {copies} copies over {links} links"
                ));
            }
        }
        Ok(())
    }
}
