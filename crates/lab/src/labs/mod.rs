//! The `softpe lab` command.

mod bgp;
mod inter_as;
mod iptv;
mod ldp;
mod p2mp_pw;
mod rsvp;
mod session;
mod tour;
mod video;

use std::env;
use std::io::{self, Write};
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;

use crate::wait::{catch_interruptions, interruption};
use crate::{Io, Network, Privilege, isolate};
use inter_as::InterAs;
use session::Session;

/// Build a network in private namespaces, send traffic through it and check what arrives
#[derive(Debug, clap::Args)]
pub struct Args {
    /// The lab to run
    #[arg(value_enum, default_value_t = Lab::Tour, ignore_case = true)]
    name: Lab,
    /// List the labs
    #[arg(long)]
    list: bool,
    /// Leave the network up to explore, until Ctrl-C
    #[arg(long)]
    keep: bool,
    /// How the routers send and receive; auto is AF_XDP for root and AF_PACKET for others
    #[arg(long, value_enum, default_value_t = Io::Auto, ignore_case = true)]
    io: Io,
}

#[derive(Debug, Clone, Copy, ValueEnum)]
enum Lab {
    /// Three PEs and a P router: a VPLS, an aggregate tree, a selective tree and an E-Tree
    Tour,
    /// Broadcast video to 12 sites, with 12, 6 and 1 copies leaving the root
    Video,
    /// Two PEs signal a VPLS and an E-Tree with LDP, and recover when a core link is cut
    Ldp,
    /// Two services flood on one mLDP tree, which goes round a core link that is cut
    P2mpPw,
    /// PEs find each other by BGP and flood on aggregate trees, and one is added under traffic
    Bgp,
    /// Two channels move to selective trees, and follow the kernel's own IGMP and MLD hosts
    Iptv,
    /// A core with no LDP carries RSVP-TE trees, and heals after its P router is killed
    Rsvp,
    /// Two ASes share a VPLS and an E-Tree over VLANs between their border routers
    InterAsA,
    /// The same over swapped labels and segmented trees, with no bridge at the border
    InterAsB,
    /// The same over labelled routes, with one tree from end to end
    InterAsC,
    /// The same over pseudowires between the border routers
    InterAsE,
}

/// Runs the command. The process must still have one thread, and ends up in new namespaces.
pub fn run(args: Args) -> Result<ExitCode> {
    if args.list {
        for lab in Lab::value_variants().iter().filter_map(Lab::to_possible_value) {
            let help = lab.get_help().cloned().unwrap_or_default();
            writeln!(io::stdout(), "{:10} {help}", lab.get_name())?;
        }
        return Ok(ExitCode::SUCCESS);
    }
    let binary = env::current_exe().context("cannot find this program's own file")?;
    let privilege = isolate()?;
    ensure!(
        privilege == Privilege::Root || args.io != Io::AfXdp,
        "AF_XDP needs root; run the lab with sudo, or leave out --io"
    );
    let io = if privilege == Privilege::Root { args.io } else { Io::AfPacket };
    catch_interruptions()?;

    let outcome = Network::run(&binary, io, |network| {
        let mut session = Session::new(privilege, args.keep);
        match args.name {
            Lab::Tour => tour::run(network, &mut session),
            Lab::Video => video::run(network, &mut session),
            Lab::Bgp => bgp::run(network, &mut session),
            Lab::Iptv => iptv::run(network, &mut session),
            Lab::Rsvp => rsvp::run(network, &mut session),
            Lab::InterAsA => inter_as::run(network, &mut session, InterAs::A),
            Lab::InterAsB => inter_as::run(network, &mut session, InterAs::B),
            Lab::InterAsC => inter_as::run(network, &mut session, InterAs::C),
            Lab::InterAsE => inter_as::run(network, &mut session, InterAs::E),
            Lab::Ldp => ldp::run(network, &mut session),
            Lab::P2mpPw => p2mp_pw::run(network, &mut session),
        }
    });
    match (outcome, interruption()) {
        (Ok(()), _) => Ok(ExitCode::SUCCESS),
        (Err(_), Some(signal)) => Ok(ExitCode::from(128 + signal as u8)),
        (Err(error), None) => Err(error),
    }
}

/// The services of PE `number`, each with one host, and all on the tree `all`.
fn bgp_services(services: &[&str], number: usize) -> String {
    let mut text = String::new();
    for (name, id) in services.iter().zip(1..) {
        text += &format!(
            r#"
            [[vpls]]
            name = "{name}"
            ac = [{{ interface = "{name}{number}" }}]
            bgp = {{ rd = "65000:{id}", route-target = "65000:{id}", ve-id = {number} }}
            send = [{{ tree = "all" }}]
            "#
        );
    }
    text
}
