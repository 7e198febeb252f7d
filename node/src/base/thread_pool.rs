//! A few blocking threads for many short jobs.
//!
//! Waking a thread costs as much as a look-up in the database. So a thread that has finished a job
//! takes the next that waits, and another is woken only when jobs pile up or one is slow.

use std::{
    collections::VecDeque,
    num::NonZeroUsize,
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use tokio::sync::oneshot;

/// Jobs that may wait for each thread at work.
const PILE: usize = 8;
/// A job that takes this long is probably waiting for the disk.
const SLOW: Duration = Duration::from_millis(1);

type Job = Box<dyn FnOnce() + Send>;

pub(crate) struct ThreadPool {
    size: usize,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    /// Each has a caller that waits or has just left, so the limit on connections bounds them.
    jobs: VecDeque<Job>,
    working: usize,
    /// When a job was last taken.
    moved: Option<Instant>,
}

impl ThreadPool {
    pub(crate) fn new() -> Self {
        // With one, a single slow read would hold up all others.
        let size = thread::available_parallelism().map_or(2, NonZeroUsize::get).max(2);
        Self { size, state: Arc::default() }
    }

    /// Runs blocking work in its turn. `None` also stands for work that crashed.
    pub(crate) async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> Option<T> + Send + 'static,
    ) -> Option<T> {
        let (done, result) = oneshot::channel();
        self.add(Box::new(move || {
            if !done.is_closed() {
                drop(done.send(work()));
            }
        }));
        result.await.ok()?
    }

    fn add(&self, job: Job) {
        let mut state = self.state.lock();
        state.jobs.push_back(job);
        let is_stuck = state.moved.is_some_and(|moved| moved.elapsed() > SLOW);
        if state.working < self.size && (state.jobs.len() > PILE * state.working || is_stuck) {
            state.working += 1;
            drop(state);
            let worker = Worker(Some(self.state.clone()));
            tokio::task::spawn_blocking(move || worker.run());
        }
    }
}

/// It has the state until it starts.
struct Worker(Option<Arc<Mutex<State>>>);

impl Worker {
    fn run(mut self) {
        let Some(state) = self.0.take() else { return };
        while let Some(job) = next(&state) {
            drop(std::panic::catch_unwind(std::panic::AssertUnwindSafe(job)));
        }
    }
}

impl Drop for Worker {
    /// A runtime that stops drops it unstarted. The jobs hold the pool's owner, and would keep that, and
    /// with it the database, open for ever.
    fn drop(&mut self) {
        let jobs = self.0.take().map(|state| std::mem::take(&mut state.lock().jobs));
        drop(jobs);
    }
}

fn next(state: &Mutex<State>) -> Option<Job> {
    let mut state = state.lock();
    let job = state.jobs.pop_front();
    state.moved = Some(Instant::now());
    state.working -= usize::from(job.is_none());
    job
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_job_that_a_stopped_runtime_never_starts_lets_go_of_its_owner() {
        let (pool, runtime) = (Arc::new(ThreadPool::new()), tokio::runtime::Runtime::new().unwrap());
        let (owner, handle) = (pool.clone(), runtime.handle().clone());
        drop(runtime);
        let _inside = handle.enter();
        pool.add(Box::new(move || drop(owner)));
        assert_eq!(Arc::strong_count(&pool), 1);
    }
}
