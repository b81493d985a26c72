//! Two PEs with customers' stations that speak IGMP, MLD and PIM.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use softpe_sim::{Network, mac};
use softpe_wire::membership::{Message, Query, Record, RecordType, Version};
use softpe_wire::snooped::{self, Packet, Sender};
use softpe_wire::{checksum, ip};

pub const NOBODY: [&str; 0] = [];

/// Addresses of one family.
#[derive(Clone, Copy)]
pub struct Family(pub bool);

pub const IPV4: Family = Family(false);
pub const BOTH: [Family; 2] = [IPV4, Family(true)];

impl Family {
    fn pick(self, v4: Ipv4Addr, first: u16, second: u16, last: u16) -> IpAddr {
        if self.0 { Ipv6Addr::new(first, second, 0, 0, 0, 0, 0, last).into() } else { v4.into() }
    }

    pub fn group(self, n: u16) -> IpAddr {
        self.pick(Ipv4Addr::from_bits(0xe9fc_0000 + u32::from(n)), 0xff3e, 0, n)
    }

    pub fn source(self, n: u8) -> IpAddr {
        self.pick([203, 0, 113, n].into(), 0x2001, 0xdb8, n.into())
    }

    pub fn station(self, n: u8) -> IpAddr {
        self.pick([192, 0, 2, n].into(), 0xfe80, 0, n.into())
    }
}

/// A host that answers the queries which reach it with one report.
pub struct Viewer {
    pub port: &'static str,
    pub tags: Vec<u8>,
    pub group: IpAddr,
    pub answer: Message,
}

pub struct Rig {
    pub net: Network,
    pub viewers: Vec<Viewer>,
    /// The customer's tags on all that is sent from now on.
    pub tags: Vec<u8>,
    /// What the PEs have sent themselves: the port, the tags, the sender and the query.
    pub queries: Vec<(String, Vec<u8>, IpAddr, Query)>,
}

/// The service `tv`. A port is a name, and may go on with more keys after a comma.
pub fn service(ports: &[&str], peer: &str, keys: &str) -> String {
    let circuit = |port: &&str| {
        let (name, rest) = port.split_at(port.find(',').unwrap_or(port.len()));
        format!("{{ interface = {name:?}{rest} }}")
    };
    let circuits = Vec::from_iter(ports.iter().map(circuit)).join(", ");
    let (peer, rest) = peer.split_at(peer.find(',').unwrap_or(peer.len()));
    format!(
        r#"[ldp]
        [[vpls]]
        name = "tv"
        ac = [{circuits}]
        pw = [{{ peer = "@{peer}", in-label = 100, out-label = 100{rest} }}]
        {keys}"#
    )
}

impl Rig {
    /// Ports `a`, `b` and `c` are on pe1, and `head`, the source's, and `d` on pe2.
    pub fn new(keys: &str) -> Self {
        Self::of(&service(&["a", "b", "c"], "pe2", keys), &service(&["head", "d"], "pe1", keys))
    }

    pub fn of(pe1: &str, pe2: &str) -> Self {
        let mut net = Network::new("pe1-pe2");
        net.start("pe1", pe1);
        net.start("pe2", pe2);
        let mut rig = Self { net, viewers: Vec::new(), tags: Vec::new(), queries: Vec::new() };
        rig.run(40.0);
        rig
    }

    /// Runs the network, and lets viewers answer.
    pub fn run(&mut self, seconds: f64) {
        let steps = (seconds * 10.0).ceil();
        for _ in 0..steps as u32 {
            self.net.run(Duration::from_secs_f64(seconds / steps));
            for copy in self.net.take_originated() {
                let Packet { sender, message } = Packet::decode(&copy.frame).unwrap();
                let snooped::Message::Membership(Message::Query(query)) = message else {
                    panic!("a PE sent {message:?}");
                };
                self.answer(&copy.port, sender.tags, sender.address, &query);
                self.queries.push((copy.port, sender.tags.to_vec(), sender.address, query));
            }
        }
    }

    fn answer(&mut self, port: &str, tags: &[u8], querier: IpAddr, query: &Query) {
        for viewer in &self.viewers {
            if (viewer.port, &viewer.tags[..], viewer.group.is_ipv6())
                == (port, tags, querier.is_ipv6())
                && query.group.is_none_or(|group| group == viewer.group)
            {
                let address = Family(querier.is_ipv6()).station(100);
                self.net
                    .inject(port, &Sender { mac: mac(port), tags, address }.frame(&viewer.answer));
            }
        }
    }

    /// Returns the ports that it reached.
    pub fn inject(&mut self, port: &str, frame: &[u8]) -> Vec<String> {
        let ports =
            self.net.inject(port, frame).receivers().into_iter().map(String::from).collect();
        self.net.run(Duration::from_millis(10));
        ports
    }

    pub fn frame(&self, port: &str, address: IpAddr, message: &Message) -> Vec<u8> {
        Sender { mac: mac(port), tags: &self.tags, address }.frame(message)
    }

    pub fn say(&mut self, port: &str, family: Family, message: &Message) -> Vec<String> {
        self.inject(port, &self.frame(port, family.station(100), message))
    }

    /// Adds a viewer that has yet to say anything.
    pub fn seat(&mut self, port: &'static str, group: IpAddr, answer: Message) {
        self.viewers.push(Viewer { port, tags: self.tags.clone(), group, answer });
    }

    /// A host of IGMPv2 or MLDv1 joins, and from then on answers.
    pub fn join(&mut self, port: &'static str, group: IpAddr) -> Vec<String> {
        self.seat(port, group, report(group));
        self.say(port, Family(group.is_ipv6()), &report(group))
    }

    pub fn leave(&mut self, port: &'static str, group: IpAddr) -> Vec<String> {
        let viewer = self.viewers.iter().position(|it| (it.port, it.group) == (port, group));
        self.viewers.remove(viewer.unwrap());
        self.say(port, Family(group.is_ipv6()), &Message::Leave(group))
    }

    /// A router queries, and the viewers that hear it answer.
    pub fn query(&mut self, port: &str, from: IpAddr, query: &Query) {
        let frame = self.frame(port, from, &Message::Query(query.clone()));
        for port in self.inject(port, &frame).into_iter().chain([port.into()]) {
            self.answer(&port, &self.tags.clone(), from, query);
        }
    }

    /// A router sends General Queries, 125 s apart.
    pub fn keep_querying(&mut self, port: &str, from: IpAddr, count: usize) {
        for _ in 0..count {
            self.query(port, from, &general());
            self.run(125.0);
        }
    }

    /// Who gets a frame of (S,G) from `head`.
    pub fn stream(&mut self, source: IpAddr, group: IpAddr) -> Vec<String> {
        let frame = packet("head", &self.tags, source, group, ip::UDP, &[0; 32]);
        self.net.inject("head", &frame).receivers().into_iter().map(String::from).collect()
    }

    pub fn watching(&mut self, group: IpAddr) -> Vec<String> {
        self.stream(Family(group.is_ipv6()).source(1), group)
    }

    /// Runs the network, and asserts ten times a second that these ports get the group.
    #[track_caller]
    pub fn run_unbroken(&mut self, seconds: u32, group: IpAddr, ports: &[&str]) {
        for _ in 0..seconds * 10 {
            let got = self.watching(group);
            assert!(
                ports.iter().all(|port| got.iter().any(|it| it == port)),
                "only {got:?} get it"
            );
            self.run(0.1);
        }
    }

    /// Such as `bad-checksum=2`.
    pub fn drops(&self, router: &str) -> Vec<String> {
        let drops = self.net.snooping(router).services().remove(0).drops;
        drops.iter().map(|drop| format!("{}={}", drop.reason, drop.count)).collect()
    }
}

pub fn report(group: IpAddr) -> Message {
    Message::Report(Version::AnySource, group)
}

pub fn record(kind: RecordType, group: IpAddr, sources: &[IpAddr]) -> Message {
    Message::Records(vec![Record { kind, group, sources: sources.to_vec() }])
}

pub fn general() -> Query {
    Query {
        version: Version::Filtering,
        group: None,
        sources: Vec::new(),
        max_response_ms: 10_000,
        suppress: false,
        robustness: Some(2),
        interval: Some(125),
    }
}

pub fn vlan(id: u8) -> Vec<u8> {
    vec![0x81, 0, 0, id]
}

pub fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().into(),
        IpAddr::V6(address) => address.octets().into(),
    }
}

/// A multicast frame. Unless it is UDP, the payload's second word becomes its checksum.
pub fn packet(
    port: &str,
    tags: &[u8],
    from: IpAddr,
    to: IpAddr,
    protocol: u8,
    payload: &[u8],
) -> Vec<u8> {
    let (addresses, mut payload) = ([octets(from), octets(to)].concat(), payload.to_vec());
    let [high, low] = (payload.len() as u16 + if to.is_ipv4() { 20 } else { 0 }).to_be_bytes();
    let [.., x, y, z] = addresses[..] else { unreachable!() };
    let (destination, ethertype, header, covered) = if to.is_ipv4() {
        let mut header =
            [&[0x45, 0, high, low, 0, 0, 0, 0, 1, protocol, 0, 0], &addresses[..]].concat();
        let sum = !checksum::sum(0, &header);
        header[10..12].copy_from_slice(&sum.to_be_bytes());
        ([1, 0, 0x5e, x & 0x7f, y, z], [8, 0], header, Vec::new())
    } else {
        let header = [&[0x60, 0, 0, 0, high, low, protocol, 1], &addresses[..]].concat();
        let covered = [&addresses[..], &[high, low, 0, protocol]].concat();
        ([0x33, 0x33, 0, x, y, z], [0x86, 0xdd], header, covered)
    };
    if protocol != ip::UDP && payload.len() >= 4 {
        payload[2..4].fill(0);
        let sum = !checksum::sum(0, &[covered, payload.clone()].concat());
        payload[2..4].copy_from_slice(&sum.to_be_bytes());
    }
    [&destination[..], &mac(port).0, tags, &ethertype, &header, &payload].concat()
}
