//! The answers to `show ldp`.

use std::time::Instant;

use super::query::{Answer, named};
use crate::daemon::Handle;
use crate::ldp::view::{Binding, Drop, Neighbor};

pub async fn neighbors(router: &Handle, name: Option<String>) -> Answer<Vec<Neighbor>> {
    let all = router.with(|router| router.node.ldp(Instant::now()).neighbors()).await?;
    named(all, name, "LDP neighbor", |neighbor, name| name.parse() == Ok(neighbor.lsr_id))
}

pub async fn bindings(router: &Handle, name: Option<String>) -> Answer<Vec<Binding>> {
    let all = router.with(|router| router.node.ldp(Instant::now()).bindings()).await?;
    named(all, name, "LDP binding for", |binding, name| {
        binding.fec == name || binding.fec.strip_suffix("/32") == Some(name)
    })
}

pub async fn drops(router: &Handle) -> Answer<Vec<Drop>> {
    router.with(|router| router.node.ldp(Instant::now()).drops()).await
}
