//! A source behind the root, and a viewer and a bystander behind the leaf.

use std::net::Ipv4Addr;
use std::ops::Range;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use softpe_lab::{Frame, Host, Link, Network, Router, Tap, wait_until};
use softpe_wire::array_at;

const FIRST_GROUP: Ipv4Addr = Ipv4Addr::new(232, 1, 0, 0);
const NOTE: &str = "a frame of a stream";
/// From the group's address to the end of a frame: itself, UDP, and the note in its brackets.
const TAIL: usize = 4 + 8 + NOTE.len() + 2;
/// Frames that are sent before they are waited for.
const BURST: usize = 100;

pub struct Studio {
    leaf: Router,
    root: Router,
    core: Link,
    source: Host,
    viewer: Host,
    bystander: Host,
    /// Stream numbers wrap at this.
    streams: u32,
}

impl Studio {
    pub fn start(network: &Network, streams: u32) -> Result<Self> {
        let (root, leaf) = (network.router("root", 1)?, network.router("leaf", 2)?);
        let (core, source) = (root.link(&leaf)?, root.host("source", 1)?);
        let (viewer, bystander) = (leaf.host("viewer", 2)?, leaf.host("bystander", 3)?);
        let studio = Self { leaf, root, core, source, viewer, bystander, streams };
        let Self { leaf, root, source, .. } = &studio;
        let send = |stream| {
            format!(
                "{{ tree = 'hd', source = '{}', group = '{}' }},\n",
                source.ip,
                studio.group(stream)
            )
        };
        let sends = String::from_iter((0..streams).map(send));
        let services = [
            format!("ac = [{{ interface = 'source' }}]\nsend = [\n{sends}]"),
            "ac = [{ interface = 'viewer' }, { interface = 'bystander' }]
            snooping = { querier = true, learning-time = 0 }"
                .into(),
        ];
        for ((pe, peer), service) in [(root, leaf), (leaf, root)].into_iter().zip(services) {
            pe.route(peer, peer)?;
            pe.configure(&configuration(pe, peer, &service))?;
            pe.spawn(&[])?;
        }
        [root, leaf].into_iter().try_for_each(Router::wait_ready)?;
        wait_until("the service to come up", || {
            source.broadcast("up")?;
            Ok(studio.viewer.tap.count("up")? > 0)
        })?;
        Ok(studio)
    }

    /// The processor time and resident KiB of the leaf, and of the root.
    pub fn usage(&self) -> Result<[(Duration, u64); 2]> {
        let usage = |pe: &Router| pe.process(|it| Ok((it.cpu_time()?, it.resident_kib()?)));
        Ok([usage(&self.leaf)?, usage(&self.root)?])
    }

    /// Sends one IGMPv3 report that joins or leaves some streams (RFC 3376 section 4.2).
    pub fn report(&self, streams: Range<u32>, is_join: bool) -> Result<()> {
        let (kind, sources) = (if is_join { 5 } else { 6 }, [self.source.ip]);
        let records = Vec::from_iter(streams.map(|it| (kind, self.group(it), &sources[..])));
        self.viewer.tap.send(&self.viewer.report(&records))
    }

    /// Sends one frame of a stream.
    pub fn play(&self, stream: u32) -> Result<()> {
        self.source.tap.send(&self.source.stream(None, self.group(stream), NOTE)?)
    }

    /// The groups of the frames that the viewer has got since the last call.
    pub fn viewed(&self) -> Result<Vec<Ipv4Addr>> {
        groups(&self.viewer.tap)
    }

    pub fn fence(&self) -> Result<()> {
        self.source.fence(&[&self.viewer])
    }

    /// Waits until a frame of each of these streams, and of no other, crosses the core and reaches
    /// the viewer alone, once.
    pub fn wait_for_exactly(&self, watched: Range<u32>) -> Result<()> {
        let mut bursts = (watched.start..watched.start + self.streams).step_by(BURST);
        bursts.try_for_each(|first| {
            let burst = first..(first + BURST as u32).min(watched.start + self.streams);
            let due = burst.clone().filter(|stream| watched.contains(stream));
            let (due, mut seen) = (Vec::from_iter(due.map(|it| self.group(it))), [0; 3]);
            let what =
                format!("the streams from {} on to go where they are watched", self.group(first));
            let waited = wait_until(&what, || {
                let taps = [&self.core.forth, &self.viewer.tap, &self.bystander.tap];
                taps.into_iter().try_for_each(Tap::clear)?;
                burst.clone().try_for_each(|stream| self.play(stream))?;
                self.fence()?;
                let [core, viewer, bystander] = taps.map(groups);
                let (core, viewer, bystander) = (core?, viewer?, bystander?);
                seen = [core.len(), viewer.len(), bystander.len()];
                Ok(core == due && viewer == due && bystander.is_empty())
            });
            let due = due.len();
            waited
                .with_context(|| format!("{due} are due; core, viewer and bystander saw {seen:?}"))
        })?;
        let drops = self.leaf.show("drops")?;
        let is_punt = |row: &serde_json::Value| row["reason"].to_string().contains("punt");
        ensure!(!drops.iter().any(is_punt), "reports were not snooped: {drops:?}");
        Ok(())
    }

    fn group(&self, stream: u32) -> Ipv4Addr {
        Ipv4Addr::from_bits(FIRST_GROUP.to_bits() + stream % self.streams)
    }
}

/// With ingress replication the root keeps each stream's own leaves, so every change reaches its
/// dataplane.
fn configuration(pe: &Router, peer: &Router, service: &str) -> String {
    let (peer, ve_id) = (peer.id, pe.id.octets()[3]);
    format!(
        "[ldp]
        [bgp]
        asn = 65000
        neighbor = [{{ address = '{peer}', asn = 65000 }}]
        [[tree]]
        name = 'hd'
        signal = 'ingress-replication'
        [[vpls]]
        name = 'tv'
        bgp = {{ rd = '65000:1', route-target = '65000:1', ve-id = {ve_id} }}
        {service}"
    )
}

fn groups(tap: &Tap) -> Result<Vec<Ipv4Addr>> {
    let group = |frame: &Frame| array_at::<4>(frame, frame.len() - TAIL).map(Ipv4Addr::from);
    Ok(tap.take()?.iter().filter(|frame| frame.has_note(NOTE)).filter_map(group).collect())
}
