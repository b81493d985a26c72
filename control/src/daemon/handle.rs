//! How tasks reach the loop, and through it the dataplane.

use std::sync::Arc;
use std::time::{Duration, Instant};

use softpe_channel::{Counters, Reply, Request};
use tokio::sync::{Mutex, mpsc, oneshot};

use super::Router;
use crate::model::Model;
use crate::protocol::{Code, Failure};

/// How often ports and next hops are looked at while a start or a reload waits for them.
const SETTLE_POLL: Duration = Duration::from_millis(5);

pub type Job = Box<dyn FnOnce(&mut Router) + Send>;

/// A task waits for each job that it sends, so the number of tasks bounds the queue.
#[derive(Clone)]
pub struct Handle {
    jobs: mpsc::UnboundedSender<Job>,
    pub(super) reloading: Arc<Mutex<()>>,
}

impl Handle {
    pub(super) fn new() -> (Self, mpsc::UnboundedReceiver<Job>) {
        let (jobs, inbox) = mpsc::unbounded_channel();
        (Self { jobs, reloading: Arc::default() }, inbox)
    }

    /// Runs `job` on the loop.
    pub async fn with<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Router) -> T + Send + 'static,
    ) -> Result<T, Failure> {
        let (answer, answered) = oneshot::channel();
        self.post(move |router| _ = answer.send(job(router)));
        answered.await.map_err(stopping)
    }

    /// Sends the dataplane a request, and reads its reply on the loop. Replies and commits keep
    /// their order, so no id in the reply has been given to something else by then.
    pub async fn ask<R: Send + 'static, T: Send + 'static>(
        &self,
        request: impl FnOnce(&Model, Reply<R>) -> Result<Request, Failure> + Send + 'static,
        read: impl FnOnce(&Router, R) -> T + Send + 'static,
    ) -> Result<T, Failure> {
        let (answer, answered) = oneshot::channel();
        let reply = self.reply(move |router, reply| _ = answer.send(read(router, reply)));
        self.with(|router| request(router.model(), reply).map(|request| router.send(request)))
            .await??;
        answered.await.map_err(stopping)
    }

    pub async fn with_counters<T: Send + 'static>(
        &self,
        read: impl FnOnce(&Router, &Counters) -> T + Send + 'static,
    ) -> Result<T, Failure> {
        let request = |_: &Model, reply| Ok(Request::Counters(reply));
        self.ask(request, |router, counters| read(router, &counters)).await
    }

    /// Waits for ports to open and next hops to resolve, and then until the dataplane has it all.
    pub(super) async fn settle(&self, deadline: Option<Instant>) -> Result<(), Failure> {
        while !self.with(|router| router.is_settled()).await?
            && deadline.is_none_or(|deadline| Instant::now() < deadline)
        {
            tokio::time::sleep(SETTLE_POLL).await;
        }
        self.with(Router::next_commit).await?.await.map_err(stopping)
    }

    /// A reply for the dataplane to call, which runs `job` on the loop.
    pub(super) fn reply<R: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Router, R) + Send + 'static,
    ) -> Reply<R> {
        let handle = self.clone();
        Box::new(move |reply| handle.post(move |router| job(router, reply)))
    }

    fn post(&self, job: impl FnOnce(&mut Router) + Send + 'static) {
        _ = self.jobs.send(Box::new(job));
    }
}

pub fn stopping<E>(_: E) -> Failure {
    Code::Stopping.because("softpe is stopping")
}
