//! Address learning (RFC 4762 sections 4.2 and 9.1), with the limit and the damping of moves.

use softpe_channel::Traffic;
use softpe_control::model::Punted;

use super::*;

#[derive(Debug, Clone, Copy)]
struct Learned {
    member: Member,
    seen: u64,
    /// A window of four seconds, and the moves in it.
    moves: (u64, u8),
}

pub type Listing = BTreeMap<(String, Address), String>;

#[derive(Debug, Clone, Default)]
pub struct Table {
    /// In seconds.
    pub now: u64,
    /// What the control plane is due: messages, and the traffic of each service's streams.
    pub punts: Vec<Punted>,
    pub metered: BTreeMap<(String, Stream), Traffic>,
    addresses: BTreeMap<(String, Address), Learned>,
}

impl Table {
    pub fn listing(&self) -> Listing {
        self.addresses.iter().map(|(key, entry)| (key.clone(), entry.member.name())).collect()
    }

    pub(super) fn find(&self, service: &Service, address: Address) -> Option<Member> {
        self.addresses.get(&(service.name.clone(), address)).map(|entry| entry.member)
    }

    pub(super) fn learn(&mut self, router: Router, arrival: &Arrival, address: Address) {
        let (service, member, seen) = (arrival.service, arrival.from, self.now);
        let (key, window) = ((service.name.clone(), address), seen / 4);
        let held = self.addresses.keys().filter(|(name, _)| *name == service.name).count();
        let case = match self.addresses.get_mut(&key) {
            _ if !router.is_up(member) => {
                self.addresses.remove(&key);
                "from a member that is down"
            }
            Some(entry) if entry.member == member => {
                entry.seen = seen;
                "refreshed"
            }
            Some(entry) if entry.moves == (window, 10) => "damped",
            Some(entry) => {
                let earlier = if entry.moves.0 == window { entry.moves.1 } else { 0 };
                *entry = Learned { member, seen, moves: (window, earlier + 1) };
                "moved"
            }
            None if held >= service.mac_limit => "at the MAC limit",
            None => {
                self.addresses.insert(key, Learned { member, seen, moves: (window, 0) });
                "learned"
            }
        };
        router.coverage.note(case);
    }

    /// Forgets what the passing of time or a change calls for. Where either is right (until the
    /// next sweep, or if a member's settings have changed) it follows `actual`.
    pub fn review(&mut self, router: Router, actual: &Listing) {
        self.addresses.retain(|key, entry| {
            let service = router.setup.services.iter().find(|service| service.name == key.0);
            let Some(service) = service else { return false };
            let member = service.members().find(|member| member.name() == entry.member.name());
            let Some(member) = member.filter(|member| router.is_up(*member)) else {
                router.coverage.note("forgotten with its member");
                return false;
            };
            let age = self.now - entry.seen;
            if age > service.mac_age + (service.mac_age / 4).clamp(1, 10) {
                router.coverage.note("aged out");
                return false;
            }
            let changed = std::mem::replace(&mut entry.member, member) != member;
            actual.contains_key(key) || (age <= service.mac_age && !changed)
        });
    }
}
