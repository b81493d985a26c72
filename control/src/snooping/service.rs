//! One snooping service: its state, and where each message and timer goes.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr};
use std::time::{Duration, Instant};

use softpe_wire::membership::{Message, Record, RecordType};
use softpe_wire::snooped::{self, Packet};
use softpe_wire::{Mac, ip};

use super::lan::{Lan, LanKey, Tags};
use super::membership::{Key, Membership, Usage};
use super::ports::{PortNumber, Ports};
use super::publish::Published;
use super::share::{Budget, Shares};
use super::survey::Scope;
use super::view::{Messages, Reason};
use crate::config::Snooping;
use crate::model::Punted;
use crate::model::binding::Name;
use crate::node::{Context, Timers};

/// Multicast Router Advertisement, in IGMP and in ICMPv6 (RFC 4286).
const ADVERTISEMENT: [u8; 2] = [0x30, 151];
/// Three times the longest interval between them.
const ADVERTISEMENT_LIFETIME: Duration = Duration::from_secs(3 * 180);

pub struct Service {
    pub name: Name,
    pub router_id: Ipv4Addr,
    pub config: Snooping,
    pub now: Instant,
    pub ports: Ports,
    pub lans: BTreeMap<LanKey, Lan>,
    pub memberships: BTreeMap<Key, Membership>,
    pub usage: Usage,
    pub lan_shares: Shares,
    pub neighbor_shares: Shares,
    /// The spokes that are still to be asked alone.
    pub awaiting_turn: BTreeSet<PortNumber>,
    /// It has just begun to snoop, and floods as before until it has heard who watches.
    pub is_learning: bool,
    pub timers: Timers<Due>,
    pub counters: Counters,
    pub published: Published,
    pub stale_groups: BTreeSet<IpAddr>,
    pub has_stale_routers: bool,
    /// For publishing. One message can make every group stale.
    pub budget: Budget,
    /// Queries for one port, or for the whole LAN.
    pub outbox: Vec<(Option<PortNumber>, Vec<u8>)>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Due {
    Query(LanKey),
    Survey(Scope, usize),
    Turn,
    Membership(Key),
    Router(LanKey, PortNumber),
    Neighbor(LanKey, IpAddr),
    Idle(LanKey),
    Learned,
    Publish,
}

/// Where a message came from.
pub struct Origin {
    pub port: PortNumber,
    /// It is in [`Service::lans`].
    pub lan: LanKey,
    pub leaf: bool,
    pub mac: Mac,
    pub address: IpAddr,
}

#[derive(Default)]
pub struct Counters {
    pub messages: Messages,
    pub drops: BTreeMap<Reason, u64>,
}

impl Origin {
    /// Its port, unless that is the mesh.
    pub fn edge(&self) -> Option<PortNumber> {
        Some(self.port).filter(|port| *port != PortNumber::MESH)
    }
}

impl Counters {
    pub fn drop(&mut self, reason: Reason, count: u64) {
        if count > 0 {
            *self.drops.entry(reason).or_default() += count;
        }
    }
}

impl Service {
    pub fn new(cx: &Context, name: &Name, config: &Snooping) -> Self {
        let mut service = Self {
            name: name.clone(),
            router_id: cx.router_id,
            config: config.clone(),
            now: cx.now,
            ports: Ports::default(),
            lans: BTreeMap::new(),
            memberships: BTreeMap::new(),
            usage: Usage::default(),
            lan_shares: Shares::default(),
            neighbor_shares: Shares::default(),
            awaiting_turn: BTreeSet::new(),
            is_learning: cx.model.members(name).iter().any(|member| member.up && !member.mesh),
            timers: Timers::default(),
            counters: Counters::default(),
            published: Published::default(),
            stale_groups: BTreeSet::new(),
            has_stale_routers: true,
            budget: Budget::new(cx.now),
            outbox: Vec::new(),
        };
        if service.is_learning {
            let end = cx.now + Duration::from_secs(config.learning_time.into());
            service.timers.set(Due::Learned, end);
        }
        service.configured_lans().into_iter().for_each(|lan| _ = service.use_lan(lan, None));
        service
    }

    /// All that has been learned stays, even beyond a limit that is now lower.
    pub fn configure(&mut self, cx: &Context, config: &Snooping) {
        self.now = cx.now;
        if self.config != *config {
            self.config = config.clone();
            self.has_stale_routers = true;
            Vec::from_iter(self.lans.keys().copied())
                .into_iter()
                .for_each(|it| self.start_querier(it));
        }
        for lan in self.configured_lans() {
            if !self.lans.contains_key(&lan) && self.use_lan(lan, None) {
                self.start_survey(Scope::Lan(lan));
            }
        }
        self.follow_members(cx.model.members(&self.name));
    }

    pub fn hear(&mut self, punted: &Punted) {
        let port =
            if punted.mesh { Some(PortNumber::MESH) } else { self.ports.find(&punted.member) };
        let Some(port) = port else { return };
        let Packet { sender, message } = match Packet::decode(&punted.frame) {
            Ok(packet) => packet,
            Err(snooped::Error::Checksum) => return self.counters.drop(Reason::BadChecksum, 1),
            Err(snooped::Error::Malformed(_)) => return self.counters.drop(Reason::Malformed, 1),
        };
        let Some(tags) = Tags::read(sender.tags) else {
            return self.counters.drop(Reason::TooManyTags, 1);
        };
        let lan = LanKey::of(tags, sender.address);
        let is_new = !self.lans.contains_key(&lan);
        if !self.use_lan(lan, Some(port)) {
            return;
        }
        if is_new {
            self.start_survey(Scope::Lan(lan));
        }
        let from =
            Origin { port, lan, leaf: punted.leaf, mac: sender.mac, address: sender.address };
        match message {
            snooped::Message::Membership(message) => self.hear_membership(&from, message),
            snooped::Message::Pim(message) => self.hear_pim(&from, message),
        }
    }

    fn hear_membership(&mut self, from: &Origin, message: Message) {
        let counts = &mut self.counters.messages;
        match message {
            Message::Query(query) => {
                counts.queries += 1;
                self.hear_query(from, &query);
            }
            Message::Report(version, group) => {
                counts.reports += 1;
                self.hear_older_report(from, version, group);
            }
            Message::Leave(group) => {
                counts.leaves += 1;
                let (kind, sources) = (RecordType::ToInclude, Vec::new());
                self.hear_record(from, Record { kind, group, sources });
            }
            Message::Records(records) => {
                counts.reports += 1;
                records.into_iter().for_each(|record| self.hear_record(from, record));
            }
            Message::Other(kind) if kind == ADVERTISEMENT[usize::from(from.lan.is_ipv6)] => {
                self.hear_router(from, ADVERTISEMENT_LIFETIME);
            }
            Message::Other(_) => {}
        }
    }

    pub fn run_timers(&mut self, now: Instant) {
        self.now = now;
        while let Some(due) = self.timers.pop(now) {
            match due {
                Due::Query(lan) => self.run_querier(lan),
                Due::Survey(scope, round) => self.run_survey(scope, round),
                Due::Turn => self.run_turn(),
                Due::Membership(key) => self.run_membership(key),
                Due::Router(lan, port) => self.forget_router(lan, port),
                Due::Neighbor(lan, address) => self.forget_neighbor(lan, address),
                Due::Idle(lan) => self.check_idle(lan),
                Due::Learned => (self.is_learning, self.has_stale_routers) = (false, true),
                Due::Publish => {}
            }
        }
    }

    /// Whether state is kept for this group. It counts what is no group at all.
    pub fn is_snooped(&mut self, group: IpAddr) -> bool {
        self.counters.drop(Reason::BadAddress, (!group.is_multicast()).into());
        group.is_multicast() && !ip::is_always_flooded(group)
    }

    /// Whether a station can have this address. It counts those that none can.
    pub fn is_source(&mut self, address: IpAddr) -> bool {
        let is_bad = address.is_multicast() || address.is_unspecified();
        self.counters.drop(Reason::BadAddress, is_bad.into());
        !is_bad
    }
}
