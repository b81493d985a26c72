//! The route reflector that the benchmark plays, and the PEs behind it.

use std::collections::BTreeMap;
use std::io::{ErrorKind, Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};

use anyhow::{Context, Result, bail, ensure};
use softpe_lab::{PATIENCE, wait_for};
use softpe_wire::bgp::{
    Attributes, ExtendedCommunity, Family, LabelBlock, Layer2Info, McastVpls, McastVplsKey,
    Message, MessageReader, MessageWriter, Nlri, Open, Pmsi, RouteDistinguisher, RouteTarget,
    SPmsi, Session, Tunnel, VeId,
};
use softpe_wire::{Label, Mac};

pub const ADDRESS: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 9);
pub const ASN: u32 = 65000;

/// A remote PE's site in a service. The PE under test has VE ID 1.
#[derive(Clone, Copy)]
pub struct Site {
    pub service: u16,
    pub ve_id: u8,
}

impl Site {
    pub fn pe(self) -> Ipv4Addr {
        Ipv4Addr::new(203, 0, 113, self.ve_id)
    }

    /// The label of the LSP to its PE, and the one that it gives VE ID 1.
    pub fn labels(self) -> [u32; 2] {
        [1000 + u32::from(self.ve_id), 2000 + 16 * u32::from(self.service) + u32::from(self.ve_id)]
    }

    /// The address of the one host that it has.
    pub fn station(self) -> Mac {
        Mac([6, 0, 0, 0, 0, self.ve_id])
    }

    fn id(self) -> Result<VeId> {
        Ok(i64::from(self.ve_id).try_into()?)
    }

    fn route(self) -> Result<Nlri> {
        let rd = format!("{}:{}", self.pe(), self.service).parse()?;
        let base = Label::unreserved(self.labels()[1].into())?;
        Ok(Nlri::LabelBlock(LabelBlock { rd, ve_id: self.id()?, offset: 1, size: 16, base }))
    }
}

pub struct Reflector {
    stream: TcpStream,
    reader: MessageReader,
    writer: MessageWriter,
    /// The blocks that the PE has announced.
    blocks: BTreeMap<RouteDistinguisher, Vec<LabelBlock>>,
}

impl Reflector {
    /// Takes the PE's connection. The session comes up at the first [`Reflector::send`].
    pub fn accept(listener: &TcpListener) -> Result<Self> {
        listener.set_nonblocking(true)?;
        let (stream, _) = wait_for("the PE to connect", || match listener.accept() {
            Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(None),
            accepted => Ok(Some(accepted?)),
        })?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(PATIENCE))?;
        stream.set_write_timeout(Some(PATIENCE))?;
        let (reader, writer, blocks) = Default::default();
        let mut this = Self { stream, reader, writer, blocks };
        let Message::Open(theirs) = this.receive()? else { bail!("the PE sent no OPEN") };
        let ours = Open::new(ASN, 0, ADDRESS, [Family::Vpls, Family::McastVpls]);
        this.writer.open(&ours)?;
        this.writer.keepalive();
        this.reader.set_session(Session::between(&ours, &theirs));
        this.writer.set_session(Session::between(&ours, &theirs));
        Ok(this)
    }

    pub fn announce(&mut self, site: Site) -> Result<()> {
        let target = ExtendedCommunity::RouteTarget(format!("{ASN}:{}", site.service).parse()?);
        let info = Layer2Info { control_word: true, ..Layer2Info::vpls(1500) };
        let extended_communities = vec![target, ExtendedCommunity::Layer2Info(info)];
        self.reflect(
            site,
            &site.route()?,
            Attributes { extended_communities, ..Attributes::default() },
        )
    }

    /// Has a site ask `root` for a copy of a group's streams, or answer its (*,*).
    pub fn answer(&mut self, site: Site, root: Ipv4Addr, group: Option<Ipv4Addr>) -> Result<()> {
        let (rd, endpoint) = (format!("{ASN}:{}", site.service).parse()?, site.pe().into());
        let stream =
            SPmsi { rd, source: None, group: group.map(Into::into), originator: root.into() };
        let route = McastVpls::Leaf { key: McastVplsKey::SPmsi(stream), originator: endpoint };
        let label = Label::unreserved(site.labels()[1].into())?;
        let attributes = Attributes {
            extended_communities: vec![ExtendedCommunity::RouteTarget(RouteTarget::ipv4(root, 0))],
            pmsi: group.map(|_| Pmsi::new(Tunnel::IngressReplication { endpoint }, Some(label))),
            ..Attributes::default()
        };
        self.reflect(site, &route.into(), attributes)
    }

    fn reflect(&mut self, site: Site, route: &Nlri, attributes: Attributes) -> Result<()> {
        let attributes = Attributes {
            local_pref: Some(100),
            originator_id: Some(site.pe()),
            cluster_list: vec![ADDRESS],
            ..attributes
        };
        Ok(self.writer.announce(site.pe().into(), &attributes, [route])?)
    }

    pub fn withdraw(&mut self, site: Site) -> Result<()> {
        self.writer.withdraw([&site.route()?]);
        Ok(())
    }

    /// Sends the messages that have been made.
    pub fn send(&mut self) -> Result<()> {
        self.stream.write_all(&self.writer.take()).context("the PE does not read")
    }

    /// Waits for the label that a site is to send with.
    pub fn label_for(&mut self, site: Site) -> Result<u32> {
        let (rd, id) = (format!("{ASN}:{}", site.service).parse()?, site.id()?);
        loop {
            let mut blocks = self.blocks.get(&rd).into_iter().flatten();
            if let Some(label) = blocks.find_map(|block| block.label_for(id)) {
                return Ok(label.get());
            }
            let Message::Update(update) = self.receive()? else { continue };
            for route in update.announced.into_iter().flat_map(|it| it.routes) {
                if let Nlri::LabelBlock(block) = route {
                    self.blocks.entry(block.rd).or_default().push(block);
                }
            }
        }
    }

    fn receive(&mut self) -> Result<Message> {
        loop {
            if let Some(message) = self.reader.next_message()? {
                return Ok(message);
            }
            let mut buffer = [0; 16 << 10];
            let len = self.stream.read(&mut buffer).context("the PE has fallen silent")?;
            ensure!(len > 0, "the PE has closed its session");
            self.reader.push(&buffer[..len]);
        }
    }
}
