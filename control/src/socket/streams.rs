//! The answer to `show streams`.

use std::time::{Duration, Instant};

use hashbrown::HashMap;

use super::query::{Answer, missing};
use crate::bgp::streams::Stream;
use crate::daemon::Handle;

/// For how long a counter is watched, where the dataplane meters no rate.
const SAMPLE: Duration = Duration::from_millis(250);

/// `name` is a service, a source, a group or a sender.
pub async fn streams(router: &Handle, name: Option<String>) -> Answer<Vec<Stream>> {
    let (earlier, began) = read(router, name.clone()).await?;
    if !earlier.iter().any(Stream::needs_sample) {
        return Ok(earlier);
    }
    tokio::time::sleep(SAMPLE).await;
    let (mut later, ended) = read(router, name).await?;
    let key = |it: &Stream| (it.vpls.clone(), it.source, it.group, it.sender, it.tree.clone());
    let before: HashMap<_, _> =
        earlier.iter().filter_map(|it| Some((key(it), it.bytes?))).collect();
    for stream in later.iter_mut().filter(|it| it.needs_sample()) {
        before.get(&key(stream)).inspect(|bytes| stream.sample(**bytes, ended - began));
    }
    Ok(later)
}

async fn read(router: &Handle, name: Option<String>) -> Answer<(Vec<Stream>, Instant)> {
    let read = router.with_counters(move |router, counters| {
        let (now, mut all) = (Instant::now(), router.node.streams(counters));
        if let Some(name) = name {
            let address = name.parse().ok();
            all.retain(|it| {
                let addresses = [it.source, it.group, Some(it.sender.into())];
                *it.vpls == *name || address.is_some() && addresses.contains(&address)
            });
            if all.is_empty() && router.model().vsi_id(&name).is_none() {
                return Err(missing("VPLS or stream", &name));
            }
        }
        Ok((all, now))
    });
    read.await?
}
