//! The answers to `show bgp`.

use std::time::Instant;

use super::protocol::{Code, DEFAULT_ROUTE_LIMIT, MAX_ROUTE_LIMIT};
use super::query::{Answer, missing, named};
use crate::bgp::view::{Drop, LabelledRoute, Neighbor, Routes, Segment};
use crate::daemon::{Handle, Router};

pub async fn neighbors(router: &Handle, name: Option<String>) -> Answer<Vec<Neighbor>> {
    let all = router.with(|router| router.node.bgp(Instant::now()).neighbors()).await?;
    named(all, name, "BGP neighbor", |neighbor, name| name.parse() == Ok(neighbor.address))
}

pub async fn labelled(router: &Handle, name: Option<String>) -> Answer<Vec<LabelledRoute>> {
    let all = router.with(|router| router.node.bgp(Instant::now()).labelled()).await?;
    named(all, name, "labeled route to", |route, name| name.parse() == Ok(route.to))
}

/// `name` is a route target, a route distinguisher, a PE or a group.
pub async fn segments(router: &Handle, name: Option<String>) -> Answer<Vec<Segment>> {
    let all = router.with_counters(|router, counters| router.node.segments(counters)).await?;
    named(all, name, "segment for", |it, name| {
        let has_address = |address| [Some(it.pe.into()), it.group].contains(&Some(address));
        it.route_targets.iter().chain([&it.rd]).any(|id| id == name)
            || name.parse().is_ok_and(has_address)
    })
}

pub async fn drops(router: &Handle) -> Answer<Vec<Drop>> {
    router.with(|router| router.node.bgp(Instant::now()).drops()).await
}

pub async fn routes(router: &Handle, name: Option<String>, limit: Option<usize>) -> Answer<Routes> {
    let limit = limit.unwrap_or(DEFAULT_ROUTE_LIMIT);
    if limit > MAX_ROUTE_LIMIT {
        return Err(Code::BadRequest.because(format!("the limit may be at most {MAX_ROUTE_LIMIT}")));
    }
    let select = move |router: &mut Router| match (
        router.node.bgp(Instant::now()).routes(name.as_deref(), limit),
        name,
    ) {
        (Routes { total: 0, .. }, Some(name)) => Err(missing("BGP route for", &name)),
        (routes, _) => Ok(routes),
    };
    router.with(select).await?
}
