//! A bound on a server's clients that slow ones cannot use to keep others out.

use std::io;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use tokio::task::JoinHandle;
use tracing::warn;

/// One client's place. It holds when the server began to wait for that client, while it does.
#[derive(Clone, Default)]
pub struct Seat(Arc<Mutex<Option<Instant>>>);

impl Seat {
    /// Waits for the client to read or write. Meanwhile the seat may go to another.
    pub async fn wait<T>(
        &self,
        limit: Duration,
        transfer: impl Future<Output = io::Result<T>>,
    ) -> io::Result<T> {
        *self.since() = Some(Instant::now());
        let outcome = tokio::time::timeout(limit, transfer).await;
        *self.since() = None;
        outcome?
    }

    fn since(&self) -> MutexGuard<'_, Option<Instant>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

pub struct Seats {
    limit: usize,
    taken: Vec<(Seat, JoinHandle<()>)>,
}

impl Seats {
    pub fn new(limit: usize) -> Self {
        Self { limit, taken: Vec::new() }
    }

    /// Says whether there is room, if need be by ending the client that is waited for longest.
    pub fn make_room(&mut self) -> bool {
        self.taken.retain(|(_, task)| !task.is_finished());
        if self.taken.len() >= self.limit {
            let waits = self.taken.iter().enumerate();
            let waits = waits.filter_map(|(at, (seat, _))| Some(((*seat.since())?, at)));
            let Some((_, slowest)) = waits.min() else { return false };
            self.taken.swap_remove(slowest).1.abort();
        }
        true
    }

    pub fn serve<F>(&mut self, client: impl FnOnce(Seat) -> F)
    where
        F: Future<Output = io::Result<()>> + Send + 'static,
    {
        let seat = Seat::default();
        let served = client(seat.clone());
        // A failed transfer means that the client went away, which is its right.
        self.taken.push((seat, tokio::spawn(async { _ = served.await })));
    }
}

/// The next client. The one before it has had its turn to run by then.
pub async fn accept<T, A, F>(mut accept: impl FnMut() -> F) -> T
where
    F: Future<Output = io::Result<(T, A)>>,
{
    tokio::task::yield_now().await;
    loop {
        match accept().await {
            Ok((stream, _)) => return stream,
            Err(error) => warn!(%error, "cannot accept a client"),
        }
        // Out of files, the listener stays ready.
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
}

#[cfg(test)]
mod tests {
    use std::future::pending;

    use super::*;

    #[tokio::test]
    async fn a_silent_client_gives_way_and_one_that_is_being_served_does_not() {
        let mut seats = Seats::new(2);
        seats.serve(|_| pending());
        seats.serve(|seat| async move { seat.wait(Duration::from_secs(60), pending()).await });
        tokio::task::yield_now().await;
        assert!(seats.make_room());
        seats.serve(|_| pending());
        assert!(!seats.make_room());
    }
}
