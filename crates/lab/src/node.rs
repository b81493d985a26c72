//! A node: a network namespace without a name, which goes when its last user does.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::fd::{AsRawFd, RawFd};
use std::{panic, process, thread};

use anyhow::{Context, Result};
use nix::errno::Errno;
use nix::sched::{CloneFlags, setns, unshare};
use nix::unistd::{getegid, geteuid};

use crate::netlink::Netlink;

/// A network namespace. It starts with loopback up and IPv6 off, so it sends nothing unasked.
pub struct Node {
    name: String,
    namespace: File,
    pub(crate) netlink: Netlink,
}

impl Node {
    pub fn new(name: &str) -> Result<Self> {
        let node = on_own_thread(|| {
            unshare(CloneFlags::CLONE_NEWNET)?;
            let namespace = File::open("/proc/thread-self/ns/net")?;
            Ok(Self { name: name.into(), namespace, netlink: Netlink::open()? })
        });
        let node = node.with_context(|| format!("cannot make a network namespace for {name}"))?;
        node.switch_off_feature("ipv6/conf/default/disable_ipv6", "1")?;
        node.interface("lo")?.up()?;
        Ok(node)
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// Runs `work` inside the node. Sockets that it opens stay there, whoever uses them later.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        on_own_thread(|| {
            setns(&self.namespace, CloneFlags::CLONE_NEWNET)?;
            work()
        })
    }

    /// Writes a setting under /proc/sys/net, such as `ipv4/ip_forward`.
    pub fn sysctl(&self, key: &str, value: &str) -> Result<()> {
        self.enter(|| Ok(fs::write(format!("/proc/sys/net/{key}"), value)?))
            .with_context(|| format!("cannot set {key} in {}", self.name))
    }

    /// [`Node::sysctl`] for a feature that the kernel may have been built without.
    pub(crate) fn switch_off_feature(&self, key: &str, value: &str) -> Result<()> {
        self.sysctl(key, value).or_else(|error| match error.downcast_ref::<std::io::Error>() {
            Some(cause) if cause.kind() == ErrorKind::NotFound => Ok(()),
            _ => Err(error),
        })
    }

    /// A path by which other programs, such as nsenter, can open the namespace.
    pub fn path(&self) -> String {
        format!("/proc/{}/fd/{}", process::id(), self.descriptor())
    }

    pub(crate) fn descriptor(&self) -> RawFd {
        self.namespace.as_raw_fd()
    }
}

/// A namespace belongs to a thread, so a thread that ends leaves the caller's as it was.
fn on_own_thread<T: Send>(work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    thread::scope(|scope| scope.spawn(work).join().unwrap_or_else(|why| panic::resume_unwind(why)))
}

/// By what right this process makes nodes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Privilege {
    Root,
    UserNamespace,
}

/// Leaves the host's network, through a user namespace if need be. The process must have one thread.
pub fn isolate() -> Result<Privilege> {
    match unshare(CloneFlags::CLONE_NEWNET) {
        Err(Errno::EPERM) => {}
        made => return made.map(|()| Privilege::Root).context("cannot make a network namespace"),
    }
    become_root_of_user_namespace().context(
        "this system does not let you use a user namespace; run the command as root, or allow \
         them with sysctl: user.max_user_namespaces above 0, and where they exist \
         kernel.unprivileged_userns_clone=1 and kernel.apparmor_restrict_unprivileged_userns=0",
    )?;
    Ok(Privilege::UserNamespace)
}

/// Only user 0 keeps its capabilities over exec, and the routers need them.
fn become_root_of_user_namespace() -> Result<()> {
    let (user, group) = (geteuid(), getegid());
    unshare(CloneFlags::CLONE_NEWUSER)?;
    fs::write("/proc/self/setgroups", "deny")?;
    fs::write("/proc/self/uid_map", format!("0 {user} 1"))?;
    fs::write("/proc/self/gid_map", format!("0 {group} 1"))?;
    Ok(unshare(CloneFlags::CLONE_NEWNET)?)
}
