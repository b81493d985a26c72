//! Links between nodes: plain veth pairs, and watched links.

use std::sync::atomic::{AtomicU32, Ordering};

use anyhow::{Context, Result};
use rtnetlink::packet_route::RouteNetlinkMessage as Message;
use rtnetlink::packet_route::link::{InfoData, InfoVeth, LinkAttribute};
use rtnetlink::{LinkBridge, LinkBridgePort, LinkUnspec, LinkVeth};

use crate::{Frame, Node, Tap};

/// One end of a link: a node, and the name that the interface gets there.
pub type End<'a> = (&'a Node, &'a str);

/// The kernel holds back a veth's carrier for up to a second if both ends have the same index.
static NEXT_INDEX: AtomicU32 = AtomicU32::new(100);

/// What a link is made of.
#[derive(Debug, Clone, Copy)]
pub struct Veth {
    pub mtu: u32,
    pub queues: u32,
}

impl Veth {
    pub const ACCESS: Self = Self { mtu: 1500, queues: 1 };
    /// Has room for a full customer frame with its tags, a control word and labels.
    pub const CORE: Self = Self { mtu: 1600, queues: 1 };

    /// Joins two nodes directly, and waits until frames can pass.
    pub fn join(self, a: End, b: End) -> Result<()> {
        self.create(a, b)?;
        bring_up(&[a, b])
    }

    /// Joins two nodes through a bridge that sees every frame.
    pub fn watch(self, a: End, b: End) -> Result<Link> {
        let middle = Node::new(&format!("{}-{}", a.0.name(), b.0.name()))?;
        for table in ["iptables", "ip6tables", "arptables"] {
            middle.switch_off_feature(&format!("bridge/bridge-nf-call-{table}"), "0")?;
        }
        // The mask lets through all the link-local groups that a bridge can be told to.
        let bridge = LinkBridge::new("bridge").mcast_snooping(false).group_fwd_mask(0xfff8).up();
        let made = middle.netlink.create(Message::NewLink(bridge.build()));
        made.context("cannot make a bridge; load the kernel's bridge module")?;
        let bridge = middle.interface("bridge")?.index;
        for (end, side) in [(a, "a"), (b, "b")] {
            self.create(end, (&middle, side))?;
            let port = middle.interface(side)?;
            port.keep_tags_in_frames()?;
            port.set(port.link().controller(bridge))?;
            let flooding = LinkBridgePort::new(port.index).learning(false).build();
            port.named(middle.netlink.change(Message::NewLink(flooding)))?;
        }
        let (forth, back) = (middle.interface("a")?.tap()?, middle.interface("b")?.tap()?);
        bring_up(&[a, b, (&middle, "a"), (&middle, "b")])?;
        Ok(Link { middle, forth, back })
    }

    fn create(self, a: End, b: End) -> Result<()> {
        let index = NEXT_INDEX.fetch_add(2, Ordering::Relaxed);
        let end = |(node, name): End, index| {
            LinkUnspec::new_with_name(name)
                .index(index)
                .setns_by_fd(node.descriptor())
                .mtu(self.mtu)
                .append_extra_attribute(LinkAttribute::NumRxQueues(self.queues))
                .append_extra_attribute(LinkAttribute::NumTxQueues(self.queues))
                .build()
        };
        let peer = InfoData::Veth(InfoVeth::Peer(end(b, index + 1)));
        let kind = LinkVeth::new(a.1, b.1).set_info_data(peer).build().attributes.into_iter();
        let mut pair = end(a, index);
        pair.attributes.extend(kind.filter(|it| matches!(it, LinkAttribute::LinkInfo(_))));
        a.0.netlink
            .create(Message::NewLink(pair))
            .with_context(|| format!("cannot make a veth from {} to {}", a.0.name(), b.0.name()))
    }
}

fn bring_up(ends: &[End]) -> Result<()> {
    ends.iter().try_for_each(|(node, name)| node.interface(name)?.up())?;
    ends.iter().try_for_each(|(node, name)| node.interface(name)?.wait_running())
}

/// A watched link, which is cut when this is dropped.
///
/// A tap on a router's own interface misses what XDP takes and what AF_XDP sends. These taps are
/// on a bridge between the two ends, so they owe nothing to the routers or their counters.
pub struct Link {
    /// Named after both ends. Its interface `a` faces the first, and `b` the second.
    pub middle: Node,
    /// Frames from the first end to the second.
    pub forth: Tap,
    /// Frames from the second end to the first.
    pub back: Tap,
}

impl Link {
    pub fn name(&self) -> &str {
        self.middle.name()
    }

    /// The frames with this note that have crossed, in either direction.
    pub fn copies(&self, note: &str) -> Result<Vec<Frame>> {
        Ok([self.forth.copies(note)?, self.back.copies(note)?].concat())
    }

    pub fn count(&self, note: &str) -> Result<usize> {
        Ok(self.copies(note)?.len())
    }

    pub fn clear(&self) -> Result<()> {
        self.forth.clear().and(self.back.clear())
    }
}
