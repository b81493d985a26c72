//! What every lab does: say what it saw, keep the score, and stay up if asked.

use std::collections::BTreeSet;
use std::fmt::Display;
use std::io::{self, Write};
use std::{process, thread};

use anyhow::{Result, ensure};

use crate::wait::interruption;
use crate::{Host, Privilege, Process, Router, Signal};

pub struct Session {
    privilege: Privilege,
    keep: bool,
    checks: usize,
    failures: usize,
}

impl Session {
    pub fn new(privilege: Privilege, keep: bool) -> Self {
        Self { privilege, keep, checks: 0, failures: 0 }
    }

    pub fn say(&self, text: impl Display) -> Result<()> {
        Ok(writeln!(io::stdout(), "{text}")?)
    }

    /// Runs the routers, which are configured, and says what mode their ports are in.
    pub fn start(&self, routers: &[&Router]) -> Result<()> {
        self.start_with(routers, Router::wait_up)
    }

    /// For routers that have something which is to stay down.
    pub fn start_with(&self, routers: &[&Router], wait: fn(&Router) -> Result<()>) -> Result<()> {
        routers.iter().try_for_each(|router| router.spawn(&[]))?;
        let mut modes = BTreeSet::new();
        for router in routers {
            wait(router)?;
            let ports = router.show("ports")?;
            modes.extend(ports.iter().filter_map(|port| port["mode"].as_str().map(String::from)));
        }
        let io = match modes.iter().filter(|mode| mode.starts_with("af-xdp")).count() {
            0 => "AF_PACKET",
            all if all == modes.len() => "AF_XDP",
            _ => "AF_XDP and AF_PACKET",
        };
        let who = match self.privilege {
            Privilege::Root => "as root",
            Privilege::UserNamespace => "in a user namespace; the faster mode needs root",
        };
        let modes = Vec::from_iter(modes).join(", ");
        self.say(format_args!("{} routers are up on {io} ({modes}), {who}.\n", routers.len()))
    }

    /// Prints one line of what was seen, and what should have been if that differs.
    pub fn compare(&mut self, what: &str, seen: &str, expected: &str) -> Result<()> {
        self.checks += 1;
        if seen == expected {
            return self.say(format_args!("ok    {what}{seen}"));
        }
        self.failures += 1;
        let width = what.len();
        self.say(format_args!("WRONG {what}{seen}\n      {:>width$}{expected}", "expected  "))
    }

    /// Prints a step that could only have gone wrong by failing.
    pub fn passed(&mut self, what: impl Display) -> Result<()> {
        self.checks += 1;
        self.say(format_args!("ok    {what}"))
    }

    /// Gives the verdict on `checks`. With `--keep` it first waits for Ctrl-C, whatever that is.
    pub fn finish(&self, checks: Result<()>, routers: &[&Router], hosts: &[&Host]) -> Result<()> {
        let verdict = checks.and_then(|()| {
            routers.iter().try_for_each(|router| router.process(Process::check_running))?;
            ensure!(self.failures == 0, "{} of {} checks failed", self.failures, self.checks);
            self.say(format_args!("\nAll {} checks passed.", self.checks))
        });
        if self.keep && interruption().is_none() {
            if let Err(error) = &verdict {
                self.say(format_args!("\nWRONG {error:#}"))?;
            }
            self.invite(routers, hosts)?;
            while interruption().is_none() {
                thread::park();
            }
        }
        // The kernel takes a while over each router's sockets, so all end at once. One that
        // cannot be signalled has ended already.
        for router in routers {
            _ = router.process(|process| process.signal(Signal::SIGKILL));
        }
        verdict
    }

    fn invite(&self, routers: &[&Router], hosts: &[&Host]) -> Result<()> {
        self.say("\nAsk a router (its .toml and .log are beside its socket):")?;
        for router in routers {
            self.say(format_args!("  {}", router.show_command("vpls")))?;
        }
        self.say("\nOpen a shell in a node, or add a command to run there:")?;
        let user = match self.privilege {
            Privilege::Root => String::new(),
            Privilege::UserNamespace => {
                format!(" --preserve-credentials --user=/proc/{}/ns/user", process::id())
            }
        };
        let hosts = hosts.iter().map(|host| (&host.node, host.ip));
        for (node, address) in routers.iter().map(|router| (&router.node, router.id)).chain(hosts) {
            let (name, path) = (node.name(), node.path());
            self.say(format_args!("  {name:8}{address:15}nsenter{user} --net={path}"))?;
        }
        self.say("\nThe network stays up until Ctrl-C.")
    }
}
