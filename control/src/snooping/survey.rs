//! Asking hosts what they joined while nobody was listening (RFC 4541 section 2.1.1, rule 4).

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::Duration;

use softpe_wire::membership::Version;

use super::lan::LanKey;
use super::ports::PortNumber;
use super::querier::Asker;
use super::service::{Due, Service};

/// For each query, the seconds that hosts get to answer, and those since the query before. The
/// last is for a customer's spanning tree, which may take 30 s to forward.
const ROUNDS: [(u32, u64); 3] = [(1, 0), (1, 1), (10, 31)];
/// Between queries whose answers must not meet.
const TURN: Duration = Duration::from_millis(1100);

/// Whom a survey asks.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Scope {
    Port(PortNumber),
    Lan(LanKey),
}

impl Service {
    pub fn start_survey(&mut self, scope: Scope) {
        (1..ROUNDS.len()).for_each(|round| self.timers.cancel(&Due::Survey(scope, round)));
        self.timers.set(Due::Survey(scope, 0), self.now);
    }

    pub fn run_survey(&mut self, scope: Scope, round: usize) {
        self.survey(scope, ROUNDS[round].0);
        if round == 1 {
            self.queue_spokes(scope);
        }
        if let Some((_, pause)) = ROUNDS.get(round + 1) {
            self.timers.set(Due::Survey(scope, round + 1), self.now + Duration::from_secs(*pause));
        }
    }

    /// Asks one spoke alone. Its hosts may hear the answers of any others that are asked, and then
    /// keep their own back.
    pub fn run_turn(&mut self) {
        if let Some(spoke) = self.awaiting_turn.pop_first() {
            self.survey(Scope::Port(spoke), 1);
            self.timers.set(Due::Turn, self.now + TURN);
        }
    }

    /// Ends the memberships that a survey does not confirm, and returns how many are in doubt.
    pub fn clear(&mut self, group: Option<IpAddr>) -> usize {
        let chosen = self.memberships.iter().filter(|(key, membership)| {
            group.is_none_or(|group| group == key.group)
                && !membership.hosts.is_empty()
                && self.may_survey(key.lan(), key.port)
        });
        let keys: Vec<_> = chosen.map(|(key, _)| *key).collect();
        for key in &keys {
            let terms = self.terms(key.lan(), key.port);
            self.edit(*key, |it, _| {
                // IGMPv1's hosts take up to 10 s, whatever a query says.
                let patience = if it.hosts.version(&terms) == Version::Igmp1 { 12 } else { 3 };
                it.hosts.lower_all(terms.now + Duration::from_secs(patience));
            });
        }
        let ports: BTreeSet<_> = keys.iter().map(|key| key.port).collect();
        ports.into_iter().for_each(|port| self.start_survey(Scope::Port(port)));
        keys.len()
    }

    fn survey(&mut self, scope: Scope, seconds_to_answer: u32) {
        let asked: Vec<_> = match scope {
            Scope::Port(port) => self.lans.keys().map(|lan| (*lan, port)).collect(),
            Scope::Lan(lan) => self.ports.iter().map(|(port, _)| (lan, port)).collect(),
        };
        for (lan, port) in asked {
            if self.may_survey(lan, port) {
                self.send(lan, Some(port), self.general_query(lan, port, seconds_to_answer * 1000));
            }
        }
    }

    fn queue_spokes(&mut self, scope: Scope) {
        let spokes = self.ports.iter().filter(|(number, port)| {
            let is_asked = !matches!(scope, Scope::Port(asked) if asked != *number);
            is_asked && port.is_spoke() && !port.config.bridge
        });
        self.awaiting_turn.extend(spokes.map(|(number, _)| number));
        if !self.awaiting_turn.is_empty() && self.timers.get(&Due::Turn).is_none() {
            self.timers.set(Due::Turn, self.now + TURN);
        }
    }

    fn may_survey(&self, key: LanKey, port: PortNumber) -> bool {
        let is_for_hosts = self.ports.get(port).is_some_and(|it| it.is_up && !it.config.router);
        let lan = self.lans.get(&key).filter(|_| is_for_hosts);
        lan.is_some_and(|lan| !lan.has_router(port) || self.asker(key, port) != Asker::Another)
    }
}
