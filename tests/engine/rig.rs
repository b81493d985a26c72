//! One router in memory, with the test standing in for the kernel.

use std::collections::BTreeMap;
use std::net::IpAddr;

use softpe_channel::{DropReason, Obstacle, PortInfo, PortMode, PortState, Traffic};
use softpe_control::config;
use softpe_control::model::{Link, Model};
use softpe_dataplane::InMemory;
use softpe_wire::Mac;

use crate::frames::{Address, neighbour_mac, port_mac};

pub const MAX_MACS: usize = 1024;

pub type Drops = BTreeMap<DropReason, u64>;

/// What came of one batch.
#[derive(Debug, PartialEq)]
pub struct Outcome {
    pub sent: Vec<(String, Vec<u8>)>,
    pub drops: Drops,
}

impl Outcome {
    pub fn sent(interface: &str, frame: &[u8]) -> Self {
        Self { sent: vec![(interface.into(), frame.into())], drops: Drops::new() }
    }

    pub fn dropped(reason: DropReason) -> Self {
        Self { sent: Vec::new(), drops: [(reason, 1)].into() }
    }
}

fn traffic<'a>(frames: impl Iterator<Item = &'a [u8]>) -> Traffic {
    let one = |frame: &[u8]| Traffic { frames: 1, bytes: frame.len() as u64 };
    frames.map(one).fold(Traffic::default(), |sum, one| sum + one)
}

pub struct Rig {
    pub model: Model,
    pub dataplane: InMemory,
    /// Ports with this MTU fail to open.
    pub unfit_mtu: Option<u32>,
}

impl Rig {
    pub fn new() -> Self {
        Self { model: Model::new(), dataplane: InMemory::new(MAX_MACS).unwrap(), unfit_mtu: None }
    }

    /// A router whose links are all up with the address `port_mac(0)`, and whose next hops all
    /// have the address `neighbour_mac(0)`.
    pub fn running(text: &str, mtu: u32) -> Self {
        let mut rig = Self::new();
        rig.configure(&format!("router-id = '198.51.100.1'\n{text}"));
        let interfaces: Vec<_> = rig.model.interfaces().map(|(name, _)| name.clone()).collect();
        for (ifindex, name) in (1..).zip(interfaces) {
            rig.model.set_link(&name, Some(Link { ifindex, mac: Mac(port_mac(0)), mtu, up: true }));
        }
        for (interface, address) in rig.model.next_hops() {
            rig.set_neighbour(&interface, address, Some(neighbour_mac(0)));
        }
        rig.settle();
        rig
    }

    pub fn configure(&mut self, text: &str) {
        let config = config::parse("test.toml", text.as_bytes());
        let config = config.unwrap_or_else(|problems| panic!("{problems}"));
        self.model.configure(config.bindings).unwrap();
        self.settle();
    }

    pub fn set_neighbour(&mut self, interface: &str, address: IpAddr, mac: Option<Address>) {
        self.model.set_neighbour(interface, address, mac.map(Mac));
    }

    /// Applies the model's changes, and answers for the ports that it asks for.
    pub fn settle(&mut self) {
        loop {
            let commit = self.model.commit();
            self.dataplane.apply(&commit.commands);
            if commit.ports.is_empty() {
                return;
            }
            for (port, spec) in commit.ports {
                let Some(spec) = spec else { continue };
                let state = if Some(spec.mtu) == self.unfit_mtu {
                    PortState::Failed(Obstacle::new("the MTU is unfit", "change it"))
                } else {
                    let (mode, driver) = (PortMode::AfXdpCopy, "veth".into());
                    PortState::Open(PortInfo { mode, driver, queues: 1, finishes_offloads: false })
                };
                self.model.set_port_state(port, &spec, state);
            }
        }
    }

    /// Runs one batch, and checks that every buffer came back and every frame was counted.
    pub fn receive(&mut self, interface: &str, frames: &[impl AsRef<[u8]>]) -> Outcome {
        let port = self.model.port_id(interface).unwrap();
        let before = self.dataplane.counters();
        let sent = self.dataplane.process(port, frames);
        let after = self.dataplane.counters();
        assert_eq!(after.buffers.free, before.buffers.free, "free buffers");
        let received = after.ports[&port].rx - before.ports[&port].rx;
        assert_eq!(received, traffic(frames.iter().map(AsRef::as_ref)), "counted as received");
        for (id, counters) in &after.ports {
            let copies = sent.iter().filter(|(to, _)| to == id).map(|(_, copy)| &copy[..]);
            assert_eq!(counters.tx - before.ports[id].tx, traffic(copies), "counted as sent");
        }
        let mut drops = after.ports[&port].drops.clone();
        for (reason, count) in &before.ports[&port].drops {
            *drops.get_mut(reason).unwrap() -= count;
        }
        drops.retain(|_, count| *count > 0);
        let name = |port| self.model.port_name(port).unwrap().to_string();
        Outcome { sent: sent.into_iter().map(|(port, frame)| (name(port), frame)).collect(), drops }
    }

    /// The member that each address of each service is learned against.
    pub fn macs(&self) -> BTreeMap<(String, Address), String> {
        let learned = self.dataplane.macs().into_iter().map(|entry| {
            let service = self.model.vsi_name(entry.vsi).expect("a service that is gone");
            let member = self.model.member_name(entry.member).expect("a member that is gone");
            ((service.to_string(), entry.mac.0), member)
        });
        learned.collect()
    }
}
