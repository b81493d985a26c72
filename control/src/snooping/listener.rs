//! What the hosts behind one port want of one group: the router state of RFC 3376 section 6 and
//! RFC 3810 section 7. It differs in one thing: nothing runs out before the hosts have been asked.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::{Duration, Instant};

use softpe_wire::membership::{RecordType, Version};

use super::membership::Room;

/// How membership is kept on one port at this moment.
#[derive(Clone, Copy)]
pub struct Terms {
    pub now: Instant,
    /// The Group Membership Interval.
    pub lifetime: Duration,
    pub last_member_interval: Duration,
    pub robustness: u8,
    /// The hosts hear a querier, so their silence means something.
    pub ages: bool,
    /// This PE sends the specific queries. If not, it leaves that to the querier.
    pub asks: bool,
}

#[derive(Clone, Copy)]
pub struct Timer {
    pub at: Instant,
    /// While the hosts are being asked, how many queries are still to be sent.
    queries: Option<u8>,
}

#[derive(Default)]
pub struct Listener {
    /// The group timer, which runs in EXCLUDE mode alone.
    pub any_source: Option<Timer>,
    /// A source without a timer is excluded.
    pub sources: BTreeMap<IpAddr, Option<Timer>>,
    /// Until when hosts of each older version are present.
    older: [Option<Instant>; 2],
    pub reporter: Option<IpAddr>,
}

/// What is to be asked of the hosts now.
#[derive(Default)]
pub struct Question {
    pub group: bool,
    pub sources: Vec<IpAddr>,
}

enum Outcome {
    Running,
    Ask,
    Expired,
}

impl Timer {
    fn fresh(terms: &Terms) -> Self {
        Self { at: terms.now + terms.lifetime, queries: None }
    }

    pub fn is_in_doubt(&self) -> bool {
        self.queries.is_some()
    }

    /// When it runs out if no report comes.
    pub fn end(&self, terms: &Terms) -> Instant {
        let queries = self.queries.unwrap_or(if terms.asks { terms.robustness } else { 0 });
        self.at + terms.last_member_interval * queries.into()
    }

    /// "Send Q" in the RFC's tables.
    fn doubt(&mut self, terms: &Terms) {
        if terms.asks && !self.is_in_doubt() {
            *self = Self { at: terms.now, queries: Some(terms.robustness) };
        }
    }

    /// Someone has asked, and the answer is due by `deadline`.
    fn lower(&mut self, deadline: Instant) {
        if !self.is_in_doubt() {
            *self = Self { at: deadline, queries: Some(0) };
        }
    }

    fn run(&mut self, terms: &Terms) -> Outcome {
        if self.at <= terms.now && !self.is_in_doubt() {
            if terms.ages { self.doubt(terms) } else { *self = Self::fresh(terms) }
        }
        match self.queries {
            _ if self.at > terms.now => Outcome::Running,
            Some(left @ 1..) => {
                *self =
                    Self { at: terms.now + terms.last_member_interval, queries: Some(left - 1) };
                Outcome::Ask
            }
            _ => Outcome::Expired,
        }
    }
}

impl Listener {
    pub fn is_empty(&self) -> bool {
        self.any_source.is_none() && self.sources.is_empty()
    }

    /// The Group Compatibility Mode (RFC 3376 section 7.3.2).
    pub fn version(&self, terms: &Terms) -> Version {
        let is_present = |version: &Version| {
            self.older[*version as usize].is_some_and(|until| until > terms.now || !terms.ages)
        };
        [Version::Igmp1, Version::AnySource]
            .into_iter()
            .find(is_present)
            .unwrap_or(Version::Filtering)
    }

    pub fn older_report(&mut self, version: Version, terms: &Terms) {
        self.older[version as usize] = Some(terms.now + terms.lifetime);
        self.any_source = Some(Timer::fresh(terms));
        self.sources.clear();
    }

    /// The tables of RFC 3376 section 6.4.
    pub fn record(
        &mut self,
        kind: RecordType,
        named: &BTreeSet<IpAddr>,
        terms: &Terms,
        room: &mut Room,
    ) {
        let (version, fresh) = (self.version(terms), Timer::fresh(terms));
        let is_older = version < Version::Filtering;
        match kind {
            RecordType::Block if is_older => {}
            RecordType::ToExclude if is_older => self.exclude(&BTreeSet::new(), None, fresh, room),
            RecordType::IsInclude | RecordType::Allow => self.include(named, fresh, room),
            // A leave says nothing of IGMPv1's hosts, which answer no specific query.
            RecordType::ToInclude if version == Version::Igmp1 => self.include(named, fresh, room),
            RecordType::ToInclude => {
                self.timers().for_each(|timer| timer.doubt(terms));
                self.include(named, fresh, room);
            }
            RecordType::IsExclude => {
                self.exclude(named, self.any_source.and(Some(fresh)), fresh, room)
            }
            RecordType::ToExclude => {
                self.exclude(named, self.any_source, fresh, room);
                self.sources.values_mut().flatten().for_each(|timer| timer.doubt(terms));
            }
            RecordType::Block => {
                if self.any_source.is_some() {
                    self.add(named, self.any_source, room);
                }
                self.each_of(named, |timer| timer.doubt(terms));
            }
            RecordType::Other(_) => {}
        }
    }

    /// A specific query has reached the hosts (RFC 3376 section 6.6.1).
    pub fn hear_query(&mut self, named: &[IpAddr], deadline: Instant) {
        if named.is_empty() {
            self.any_source.iter_mut().for_each(|timer| timer.lower(deadline));
        }
        self.each_of(named, |timer| timer.lower(deadline));
    }

    /// If the group is in doubt, the queries so far do not count.
    pub fn ask_again(&mut self, terms: &Terms) {
        if let Some(Timer { queries: Some(left), .. }) = &mut self.any_source {
            *left = terms.robustness;
        }
    }

    /// Lets everything run out that is not reported again by `deadline`.
    pub fn lower_all(&mut self, deadline: Instant) {
        self.timers().for_each(|timer| timer.lower(deadline));
    }

    pub fn run_timers(&mut self, terms: &Terms) -> Question {
        let mut question = Question::default();
        match self.any_source.as_mut().map(|timer| timer.run(terms)) {
            Some(Outcome::Ask) => question.group = true,
            Some(Outcome::Expired) => (self.any_source, self.older) = Default::default(),
            _ => {}
        }
        self.sources.retain(|source, slot| {
            match slot.as_mut().map(|timer| timer.run(terms)) {
                Some(Outcome::Ask) => question.sources.push(*source),
                Some(Outcome::Expired) => *slot = None,
                _ => {}
            }
            slot.is_some() || self.any_source.is_some()
        });
        question
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.sources.values().flatten().chain(&self.any_source).map(|timer| timer.at).min()
    }

    fn include(&mut self, named: &BTreeSet<IpAddr>, fresh: Timer, room: &mut Room) {
        self.add(named, None, room);
        for source in named {
            self.sources.entry(*source).and_modify(|timer| *timer = Some(fresh));
        }
    }

    /// Sources that are new get the timer `new`.
    fn exclude(
        &mut self,
        named: &BTreeSet<IpAddr>,
        new: Option<Timer>,
        fresh: Timer,
        room: &mut Room,
    ) {
        let before = self.sources.len();
        self.sources.retain(|source, _| named.contains(source));
        room.give(before - self.sources.len());
        // Without room a source cannot be excluded, so it is forwarded.
        self.add(named, new, room);
        self.any_source = Some(fresh);
    }

    fn add(&mut self, named: &BTreeSet<IpAddr>, timer: Option<Timer>, room: &mut Room) {
        for source in named {
            if !self.sources.contains_key(source) && room.take() {
                self.sources.insert(*source, timer);
            }
        }
    }

    fn timers(&mut self) -> impl Iterator<Item = &mut Timer> {
        self.sources.values_mut().flatten().chain(&mut self.any_source)
    }

    fn each_of<'a>(
        &mut self,
        named: impl IntoIterator<Item = &'a IpAddr>,
        change: impl Fn(&mut Timer),
    ) {
        for source in named {
            self.sources.get_mut(source).into_iter().flatten().for_each(&change);
        }
    }
}
