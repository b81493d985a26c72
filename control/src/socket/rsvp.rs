//! The answers to `show rsvp`.

use std::time::Instant;

use super::query::{Answer, named};
use crate::daemon::Handle;
use crate::rsvp::view::{Drop, Interface, Leaf, Neighbor, Session};

pub async fn neighbors(router: &Handle, name: Option<String>) -> Answer<Vec<Neighbor>> {
    let all = router.with(|router| router.node.rsvp(Instant::now()).neighbors()).await?;
    named(all, name, "RSVP neighbor", |neighbor, name| name.parse() == Ok(neighbor.address))
}

pub async fn sessions(router: &Handle, name: Option<String>) -> Answer<Vec<Session>> {
    let all = router.with(|router| router.node.rsvp(Instant::now()).sessions()).await?;
    named(all, name, "RSVP session", |session, name| session.name == name || session.id == name)
}

pub async fn leaves(router: &Handle, name: Option<String>) -> Answer<Vec<Leaf>> {
    let all = router.with(|router| router.node.rsvp(Instant::now()).leaves()).await?;
    named(all, name, "RSVP session or leaf", |leaf, name| {
        leaf.name == name || leaf.id == name || name.parse() == Ok(leaf.leaf)
    })
}

pub async fn interfaces(router: &Handle) -> Answer<Vec<Interface>> {
    router.with(|router| router.node.rsvp(Instant::now()).interfaces()).await
}

pub async fn drops(router: &Handle) -> Answer<Vec<Drop>> {
    router.with(|router| router.node.rsvp(Instant::now()).drops()).await
}
