//! The answers to `show groups`, `show snooping` and `clear groups`.

use std::net::IpAddr;
use std::time::Instant;

use super::protocol::{Cleared, Code, DEFAULT_GROUP_LIMIT, MAX_GROUP_LIMIT};
use super::query::{Answer, named, vsi_id};
use crate::daemon::{Handle, Router};
use crate::snooping::view::{Groups, Service};

pub async fn groups(
    router: &Handle,
    vpls: Option<String>,
    group: Option<IpAddr>,
    limit: Option<usize>,
) -> Answer<Groups> {
    let limit = limit.unwrap_or(DEFAULT_GROUP_LIMIT);
    if limit > MAX_GROUP_LIMIT {
        return Err(Code::BadRequest.because(format!("the limit may be at most {MAX_GROUP_LIMIT}")));
    }
    let list = move |router: &mut Router| {
        vsi_id(router.model(), vpls.as_deref())?;
        Ok(router.node.snooping(Instant::now()).groups(vpls.as_deref(), group, limit))
    };
    router.with(list).await?
}

pub async fn services(router: &Handle, name: Option<String>) -> Answer<Vec<Service>> {
    let all = router.with(|router| router.node.snooping(Instant::now()).services()).await?;
    named(all, name, "snooping VPLS", |service, name| *service.vpls == *name)
}

pub async fn clear(
    router: &Handle,
    vpls: Option<String>,
    group: Option<IpAddr>,
) -> Answer<Cleared> {
    let clear = move |router: &mut Router| {
        vsi_id(router.model(), vpls.as_deref())?;
        Ok(Cleared { cleared: router.node.clear_groups(Instant::now(), vpls.as_deref(), group) })
    };
    router.with(clear).await?
}
