//! The answers to `show ldp`.

use std::time::Instant;

use super::query::{Answer, missing};
use crate::daemon::Handle;
use crate::ldp::view::{Binding, Drop, Neighbor};

pub async fn neighbors(router: &Handle, name: Option<String>) -> Answer<Vec<Neighbor>> {
    let all = router.with(|router| router.node.ldp(Instant::now()).neighbors()).await?;
    select(all, name, "LDP neighbor", |neighbor, name| name.parse() == Ok(neighbor.lsr_id))
}

pub async fn bindings(router: &Handle, name: Option<String>) -> Answer<Vec<Binding>> {
    let all = router.with(|router| router.node.ldp(Instant::now()).bindings()).await?;
    select(all, name, "LDP binding for", |binding, name| {
        binding.fec == name || binding.fec.strip_suffix("/32") == Some(name)
    })
}

pub async fn drops(router: &Handle) -> Answer<Vec<Drop>> {
    router.with(|router| router.node.ldp(Instant::now()).drops()).await
}

fn select<T>(
    mut views: Vec<T>,
    name: Option<String>,
    what: &str,
    answers_to: fn(&T, &str) -> bool,
) -> Answer<Vec<T>> {
    let Some(name) = name else { return Ok(views) };
    views.retain(|view| answers_to(view, &name));
    if views.is_empty() { Err(missing(what, &name)) } else { Ok(views) }
}
