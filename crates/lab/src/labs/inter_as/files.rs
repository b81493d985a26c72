//! The routers' files. Only the ASBRs' differ from one option to the next.

use std::net::Ipv4Addr;

use super::{GROUP, InterAs};
use crate::Router;

const TREES: &str = r#"
    [ldp]

    [[tree]]
    name = "all"
    signal = "mldp"

    [[tree]]
    name = "stream"
    signal = "mldp"
    switchover-delay = 1
"#;

/// One AS.
pub struct Side<'a> {
    pub asn: u32,
    pub asbr: &'a Router,
    pub pes: &'a [Router],
}

impl Side<'_> {
    /// `green` are its circuits in the E-Tree.
    pub fn pe(&self, pe: &Router, green: &str) -> String {
        let (asn, reflector, number) = (self.asn, self.asbr.id, number(pe));
        let bgp = format!(
            "[bgp]\nasn = {asn}\nneighbor = [{{ address = \"{reflector}\", asn = {asn} }}]\n"
        );
        let blue = format!("{{ interface = \"blue{number}\" }}");
        format!("{TREES}\n{bgp}{}", self.services(pe, &blue, green))
    }

    /// The ASBR is its AS's route reflector too.
    pub fn asbr(&self, option: InterAs, other: &Side) -> String {
        let (asn, port) = (self.asn, other.asbr.name());
        let mut text = format!("{TREES}\n[bgp]\nasn = {asn}\n");
        for pe in self.pes {
            text += &format!("{}reflector-client = true\n", neighbor(pe.id, asn));
        }
        let across = format!(
            "{}local-address = \"{}\"\ninterface = \"{port}\"\n",
            neighbor(other.asbr.address, other.asn),
            self.asbr.address,
        );
        let shared = "route-targets = [\"65000:1\", \"65000:2\"]\n";
        text + &match option {
            InterAs::A => self.services(
                self.asbr,
                &format!("{{ interface = \"{port}\", vlan = 10, snooping = {{ bridge = true }} }}"),
                &format!("{{ interface = \"{port}\", vlan = 20, leaf-vlan = 21 }}"),
            ),
            InterAs::B => format!("{across}option = \"b\"\n{shared}tree = \"all\"\n"),
            InterAs::C => format!(
                "{across}option = \"c\"\nexport-prefixes = [{}]\nimport-prefixes = [{}]\n{}{shared}",
                self.prefixes(),
                other.prefixes(),
                neighbor(other.asbr.id, other.asn),
            ),
            InterAs::E => {
                format!("{across}option = \"e\"\n{shared}{}", self.services(self.asbr, "", ""))
            }
        }
    }

    fn prefixes(&self) -> String {
        Vec::from_iter(self.pes.iter().map(|pe| format!("\"{}/32\"", pe.id))).join(", ")
    }

    fn services(&self, router: &Router, blue: &str, green: &str) -> String {
        let (asn, number) = (self.asn, number(router));
        // The stream enters each AS at one of these.
        let is_on_the_way = number == 1 || router.id == self.asbr.id;
        let stream = format!(", {{ tree = \"stream\", group = \"{GROUP}\" }}");
        let stream = if is_on_the_way { &*stream } else { "" };
        format!(
            r#"
            [[vpls]]
            name = "blue"
            ac = [{blue}]
            bgp = {{ rd = "{asn}:1", route-target = "65000:1", ve-id = {number} }}
            snooping = {{ querier = {}, learning-time = 0 }}
            send = [{{ tree = "all" }}{stream}]

            [[vpls]]
            name = "green"
            e-tree = {{ root-vlan = 100, leaf-vlan = 101 }}
            ac = [{green}]
            bgp = {{ rd = "{asn}:2", route-target = "65000:2", ve-id = {number} }}
            send = [{{ tree = "all" }}]
            "#,
            number == 1
        )
    }
}

fn number(router: &Router) -> u8 {
    router.id.octets()[3]
}

fn neighbor(address: Ipv4Addr, asn: u32) -> String {
    format!("\n[[bgp.neighbor]]\naddress = \"{address}\"\nasn = {asn}\n")
}
