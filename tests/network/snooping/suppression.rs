//! Hosts of IGMPv2 and MLDv1 behind spokes that do not snoop. They hear others' reports, and then
//! keep their own back (RFC 4541 section 2.1.1, rule 1).

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::Duration;

use softpe_sim::{Network, mac};
use softpe_wire::membership::Message;
use softpe_wire::snooped::Sender;

use super::rig::*;

/// The first is on the hub, and each of the others behind a spoke of its own.
const VIEWERS: [&str; 4] = ["a", "h1", "h2", "h3"];

struct Star(Rig, IpAddr);

impl Star {
    fn new(family: Family) -> Self {
        let mut net = Network::new("hub-m1 hub-m2 hub-m3");
        let spoke =
            |n| format!("{{ peer = '@m{n}', in-label = 10{n}, out-label = 100, spoke = true }}");
        let (start, spokes) = ("[ldp]\n[[vpls]]\nname = 'tv'", [1, 2, 3].map(spoke).join(","));
        let circuits = "ac = [{ interface = 'head' }, { interface = 'a' }]";
        net.start("hub", &format!("{start}\n{circuits}\npw = [{spokes}]\nsnooping = true"));
        for n in 1..=3 {
            let pw = format!("pw = [{{ peer = '@hub', in-label = 100, out-label = 10{n} }}]");
            net.start(&format!("m{n}"), &format!("{start}\nac = [{{ interface = 'h{n}' }}]\n{pw}"));
        }
        let rig = Rig { net, viewers: Vec::new(), tags: Vec::new(), queries: Vec::new() };
        Self(rig, family.group(1))
    }

    /// The viewers answer in their order, unless they have heard another's answer.
    fn answer(&mut self, mut asked: BTreeSet<String>) {
        let address = Family(self.1.is_ipv6()).station(100);
        for port in VIEWERS {
            if asked.contains(port) {
                let frame = Sender { mac: mac(port), tags: &[], address }.frame(&report(self.1));
                for heard in self.0.net.inject(port, &frame).receivers() {
                    asked.remove(heard);
                }
            }
        }
    }

    fn run(&mut self, seconds: u32) {
        for _ in 0..seconds * 2 {
            self.0.net.run(Duration::from_millis(500));
            let asked = self.0.net.take_originated().into_iter().map(|copy| copy.port).collect();
            self.answer(asked);
        }
    }

    fn watching(&mut self) -> Vec<String> {
        self.0.watching(self.1)
    }
}

#[test]
fn silenced_viewers_are_found_at_the_start() {
    for family in BOTH {
        let mut star = Star::new(family);
        star.run(20);
        assert_eq!(star.watching(), VIEWERS);
    }
}

#[test]
fn silenced_viewers_outlast_ageing_and_clearing() {
    let mut star = Star::new(IPV4);
    star.run(45);
    VIEWERS.into_iter().for_each(|port| _ = star.0.say(port, IPV4, &report(star.1)));
    for _ in 0..3 {
        let query = star.0.frame("head", IPV4.station(1), &Message::Query(general()));
        let asked = star.0.inject("head", &query).into_iter().collect();
        star.answer(asked);
        star.run(125);
        assert_eq!(star.watching(), VIEWERS);
    }
    star.0.net.clear_groups("hub");
    for _ in 0..6 {
        star.run(1);
        assert_eq!(star.watching(), VIEWERS);
    }

    // Another viewer's report does not keep the stream on a spoke that has none left.
    star.0.say("h2", IPV4, &Message::Leave(star.1));
    star.0.say("a", IPV4, &report(star.1));
    star.0.run(3.2);
    assert_eq!(star.watching(), ["a", "h1", "h3"]);
}
