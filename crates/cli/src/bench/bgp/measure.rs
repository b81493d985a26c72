//! One PE is given its routes, and frames show when it forwards by them.

use std::net::TcpListener;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use softpe_lab::{Frame, Host, Network, PATIENCE, Router, Tap, Veth, fence, wait_for, wait_until};
use softpe_wire::Mac;

use super::reflector::{ADDRESS, ASN, Reflector, Site};

/// The site whose route is the one more. The others follow it.
const LATECOMER: u8 = 2;
const SAMPLES: u16 = 51;
/// Between probes, so that they leave the processors to the PE.
const PAUSE: Duration = Duration::from_micros(20);

#[derive(Clone, Copy, PartialEq)]
pub struct Size {
    pub services: u16,
    pub pes: u8,
}

impl Size {
    fn ve_ids(self) -> impl Iterator<Item = u8> {
        LATECOMER + 1..=LATECOMER + self.pes
    }

    /// The remote sites take turns.
    pub fn site(self, service: u16, turn: u32) -> Site {
        Site { service, ve_id: LATECOMER + 1 + (turn % u32::from(self.pes)) as u8 }
    }

    pub fn sites(self, service: u16) -> impl Iterator<Item = Site> {
        self.ve_ids().map(move |ve_id| Site { service, ve_id })
    }
}

pub struct Outcome {
    pub all_routes: Duration,
    pub peak_kib: u64,
    /// The median of several.
    pub one_more: Duration,
}

pub struct Rig {
    pub size: Size,
    pub pe: Router,
    pub reflector: Reflector,
    /// Each service has one of its VLANs.
    pub trunk: Host,
    pub core: Tap,
    core_mac: Mac,
    _p: Router,
}

pub fn measure(network: &Network, size: Size) -> Result<Outcome> {
    let mut rig = Rig::start(network, size, "", "")?;
    let all_routes = rig.load()?;
    (1..=size.services).try_for_each(|service| rig.check(service))?;
    let services = (0..SAMPLES).map(|sample| 1 + sample * 79 % size.services);
    let mut samples = services.map(|service| rig.add_one(service)).collect::<Result<Vec<_>>>()?;
    samples.sort_unstable();
    let peak_kib = rig.pe.process(|process| process.peak_resident_kib())?;
    Ok(Outcome { all_routes, peak_kib, one_more: samples[samples.len() / 2] })
}

fn configuration(size: Size, hop: &str, port: u16, first: &str) -> String {
    let lsp = |ve_id| {
        let site = Site { service: 0, ve_id };
        format!("{{ to = '{}', {hop}, label = {} }}", site.pe(), site.labels()[0])
    };
    let lsps = Vec::from_iter(size.ve_ids().chain([LATECOMER]).map(lsp)).join(", ");
    let service = |n| {
        let bgp = format!("rd = '{ASN}:{n}', route-target = '{ASN}:{n}', ve-id = 1");
        let ac = format!("interface = 'trunk', vlan = {n}");
        let more = if n == 1 { first } else { "" };
        format!("[[vpls]]\nname = 's{n:04}'\nac = [{{ {ac} }}]\nbgp = {{ {bgp} }}\n{more}")
    };
    let neighbor = format!("address = '{ADDRESS}', asn = {ASN}, port = {port}");
    let services = String::from_iter((1..=size.services).map(service));
    format!("lsp = [{lsps}]\n[bgp]\nasn = {ASN}\nneighbor = [{{ {neighbor} }}]\n{services}")
}

impl Rig {
    /// `top` and `first` hold more keys for the file and for its first service.
    pub fn start(network: &Network, size: Size, top: &str, first: &str) -> Result<Self> {
        let (pe, p) = (network.router("pe", 1)?, network.router("p", 2)?);
        Veth::CORE.join((&pe.node, p.name()), (&p.node, pe.name()))?;
        pe.add_core(&p)?;
        p.add_core(&pe)?;
        let (trunk, core) = (pe.host("trunk", 1)?, p.node.interface(pe.name())?.tap()?);
        pe.node.interface("lo")?.add_address(ADDRESS, 32)?;
        let listener = pe.node.enter(|| Ok(TcpListener::bind((ADDRESS, 0))?))?;
        let port = listener.local_addr()?.port();
        pe.start(&(top.to_owned() + &configuration(size, &p.hop(), port, first)))?;
        let (reflector, core_mac) = (Reflector::accept(&listener)?, pe.node.interface("p")?.mac()?);
        Ok(Self { size, pe, reflector, trunk, core, core_mac, _p: p })
    }

    /// Sends the routes PE by PE, so that each is for another service than the one before. They
    /// take effect in order, so the clock stops once the last carries a frame and every site has
    /// been given a label.
    pub fn load(&mut self) -> Result<Duration> {
        let size = self.size;
        let of_pe = |ve_id| (1..=size.services).map(move |service| Site { service, ve_id });
        size.ve_ids().flat_map(of_pe).try_for_each(|site| self.reflector.announce(site))?;
        let last = Site { service: size.services, ve_id: LATECOMER + size.pes };
        let start = Instant::now();
        self.reflector.send()?;
        for service in 1..=size.services {
            // One site of each block.
            let firsts = size.sites(service).filter(|site| site.ve_id % 16 == 1);
            for site in firsts.chain([Site { service, ve_id: LATECOMER }]) {
                self.reflector.label_for(site)?;
            }
        }
        let probe = self.outbound(last.service, "probe");
        loop {
            self.core.clear()?;
            self.trunk.tap.send(&probe)?;
            thread::sleep(Duration::from_millis(2));
            if self.core.copies("probe")?.iter().any(|copy| copy.labels() == last.labels()) {
                return Ok(start.elapsed());
            }
            ensure!(start.elapsed() < 4 * PATIENCE, "the last route carries no frame");
        }
    }

    /// Sends a frame each way on every pseudowire of a service.
    pub fn check(&mut self, service: u16) -> Result<()> {
        let (note, count) = (format!("service {service}"), usize::from(self.size.pes));
        let all = |tap: &Tap| {
            wait_for(&note, || Ok(Some(tap.copies(&note)?).filter(|all| all.len() >= count)))
        };
        self.core.clear()?;
        self.trunk.tap.clear()?;
        self.trunk.tap.send(&self.outbound(service, &note))?;
        let mut stacks = Vec::from_iter(all(&self.core)?.iter().map(Frame::labels));
        stacks.sort_unstable();
        let expected = Vec::from_iter(self.size.sites(service).map(Site::labels));
        ensure!(stacks == expected, "{note} sends with the labels {stacks:?}");
        for site in self.size.sites(service) {
            let label = self.reflector.label_for(site)?;
            self.core.send(&self.inbound(site, label, &note))?;
        }
        let tag = [[0x81, 0], service.to_be_bytes()].concat();
        ensure!(all(&self.trunk.tap)?.iter().all(|it| it[12..16] == tag), "{note} leaves its VLAN");
        Ok(())
    }

    /// The time from sending a route until a frame from its PE comes through. It is then withdrawn.
    fn add_one(&mut self, service: u16) -> Result<Duration> {
        let [site, other] = [LATECOMER, LATECOMER + 1].map(|ve_id| Site { service, ve_id });
        let (label, other_label) =
            (self.reflector.label_for(site)?, self.reflector.label_for(other)?);
        let probe = self.inbound(site, label, "late");
        wait_until("no pseudowire to the latecomer", || {
            self.trunk.tap.clear()?;
            self.core.send(&probe)?;
            let send = |note: &str| self.core.send(&self.inbound(other, other_label, note));
            fence(send, &[&self.trunk.tap])?;
            Ok(self.trunk.tap.count("late")? == 0)
        })?;
        self.reflector.announce(site)?;
        let start = Instant::now();
        self.reflector.send()?;
        while self.trunk.tap.count("late")? == 0 {
            ensure!(start.elapsed() < PATIENCE, "one more route carries no frame");
            self.core.send(&probe)?;
            thread::sleep(PAUSE);
        }
        let taken = start.elapsed();
        self.reflector.withdraw(site)?;
        self.reflector.send()?;
        Ok(taken)
    }

    fn outbound(&self, service: u16, note: &str) -> Frame {
        self.trunk.frame(Mac::BROADCAST).vlan(service).note(note)
    }

    fn inbound(&self, site: Site, label: u32, note: &str) -> Frame {
        let station = site.station();
        let header = Frame::new(self.core_mac, station).mpls(&[label], 255).control_word();
        header.then(&Frame::new(Mac::BROADCAST, station).note(note))
    }
}
