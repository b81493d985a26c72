//! Whether this host can honour a configuration. Nothing here changes the host.

use std::io::{self, ErrorKind};
use std::net::Ipv4Addr;

use hashbrown::HashSet;
use softpe_channel::Obstacle;
use tracing::{error, warn};

use crate::config::{Config, Diagnostics, Place, Severity};
use crate::metrics;
use crate::model::binding::Binding;
use crate::socket::{SocketFile, Unusable};

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Purpose {
    Run,
    /// The file may be meant for another user, or for the softpe that is running already.
    Check,
}

impl Purpose {
    /// How bad it is that something is not permitted.
    pub fn if_forbidden(self) -> Severity {
        if self == Self::Run { Severity::Error } else { Severity::Warning }
    }
}

pub fn check(config: &Config, purpose: Purpose) -> Diagnostics {
    let mut found = absentees(config);
    match SocketFile::check(&config.socket) {
        Ok(()) => {}
        // The metrics address is that softpe's too.
        Err(Unusable::InUse) if purpose == Purpose::Check => return found,
        Err(unusable @ Unusable::Forbidden(_)) => {
            found.extend(no_socket(config, purpose.if_forbidden(), unusable));
        }
        Err(unusable) => found.extend(no_socket(config, Severity::Error, unusable)),
    }
    if let Some(Err(error)) = config.metrics.map(metrics::bind) {
        found.extend(no_metrics(config, purpose.if_forbidden(), &error));
    }
    found
}

/// Warns of interfaces, and a router's address, that the host does not have now.
pub(super) fn absentees(config: &Config) -> Diagnostics {
    let mut found = Diagnostics::default();
    let mut warn = |place, cause, cure| {
        found.extend(config.diagnose(Severity::Warning, place, cause, cure));
    };
    let mut addresses = HashSet::<Ipv4Addr>::new();
    match nix::ifaddrs::getifaddrs() {
        Ok(entries) => entries.for_each(|entry| {
            addresses.extend(entry.address.and_then(|any| Some(any.as_sockaddr_in()?.ip())));
        }),
        Err(error) => {
            let cause = format!("this host's interfaces cannot be listed: {error}");
            warn(Place::RouterId, cause, "let softpe open netlink sockets".to_owned());
            return found;
        }
    }
    let id = config.router_id;
    if !addresses.contains(&id) {
        let cause = format!("`router-id` {id} is not an address of this host");
        warn(Place::RouterId, cause, format!("add it with `ip address add {id}/32 dev lo`"));
    }
    for binding in &config.bindings {
        if let Binding::Port(port) = binding
            && nix::net::if_::if_nametoindex(&*port.interface).is_err()
        {
            let cause = format!("interface {} does not exist", port.interface);
            let cure = "create it, or correct the name (`ip link` lists them); without --strict, \
                        softpe waits for it";
            warn(Place::Interface(port.interface.clone()), cause, cure.into());
        }
    }
    found
}

pub(super) fn no_socket(config: &Config, severity: Severity, unusable: Unusable) -> Diagnostics {
    let Obstacle { cause, cure } = unusable.into();
    config.diagnose(severity, Place::Socket, cause, cure)
}

pub(super) fn no_metrics(config: &Config, severity: Severity, error: &io::Error) -> Diagnostics {
    let cure = match error.kind() {
        ErrorKind::AddrInUse => "choose another port, or stop what listens on this one",
        ErrorKind::PermissionDenied => "choose a port above 1023, or grant CAP_NET_BIND_SERVICE",
        _ => "give an address of this host, such as 127.0.0.1",
    };
    config.diagnose(severity, Place::Metrics, format!("cannot listen for `metrics`: {error}"), cure)
}

/// Logs rendered diagnostics, one line each: the place, the cause and the cure.
pub fn log(diagnostics: &str) {
    for diagnostic in diagnostics.split("\n\n") {
        match diagnostic.strip_prefix("warning: ") {
            Some(warning) => warn!("{}", one_line(warning)),
            None => error!("{}", one_line(diagnostic.trim_start_matches("error: "))),
        }
    }
}

fn one_line(diagnostic: &str) -> String {
    let after = |mark| diagnostic.lines().find_map(|line| line.trim_start().strip_prefix(mark));
    let place = after("--> ").map(|place| format!("{place}: ")).unwrap_or_default();
    let cure = after("= help: ").map(|cure| format!("; {cure}")).unwrap_or_default();
    format!("{place}{}{cure}", diagnostic.lines().next().unwrap_or_default())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_missing_interface_is_a_warning_that_logs_with_its_place_cause_and_cure() {
        let text =
            b"router-id = '127.0.0.1'\ncore = [{ interface = 'lo' },\n{ interface = 'no-such' }]";
        let found = absentees(&crate::config::parse("pe.toml", text).unwrap());
        assert!(!found.has_errors());
        let found = found.to_string();
        assert!(!found.contains("interface lo"), "{found}");
        let line = one_line(found.rsplit("\n\n").next().unwrap());
        assert!(line.starts_with("pe.toml:3:"), "{line}");
        assert!(line.contains("interface no-such does not exist; create it"), "{line}");
    }
}
