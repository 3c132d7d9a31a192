//! A thread for each core, each with a runtime of its own.
//!
//! A connection stays on the thread that it was given to. Tasks that move between threads, as on
//! Tokio's usual runtime, make a request dearer.

use std::future::poll_fn;
use std::io;
use std::num::NonZeroUsize;
use std::task::Poll;
use std::thread::{self, JoinHandle};

use parking_lot::Mutex;
use tokio::runtime::{Builder, Handle, Runtime};
use tokio::sync::oneshot;

/// How many tasks run before new events are looked for. With few, a busy thread mixes the phases
/// of its requests, and waits for the processor's caches.
const EVENT_INTERVAL: u32 = 1000;

/// `None` outside [`run`].
static WORKERS: Mutex<Option<Workers>> = Mutex::new(None);

struct Workers {
    started: Vec<Worker>,
    /// Zero on one core, where the thread of [`run`] does the work.
    limit: usize,
    aside: Option<Worker>,
}

struct Worker {
    runtime: Handle,
    /// To drop it stops the thread.
    running: oneshot::Sender<()>,
    thread: JoinHandle<()>,
}

/// Runs `work` on this thread. All other tasks end with it.
pub(crate) fn run<T>(work: impl Future<Output = T>) -> io::Result<T> {
    let runtime = new_runtime()?;
    let cores = thread::available_parallelism().map_or(1, NonZeroUsize::get);
    let limit = if cores > 1 { cores } else { 0 };
    *WORKERS.lock() = Some(Workers { started: Vec::new(), limit, aside: None });
    let result = runtime.block_on(work);
    let workers = WORKERS.lock().take();
    for Worker { running, thread, .. } in
        workers.into_iter().flat_map(|it| it.started.into_iter().chain(it.aside))
    {
        drop(running);
        thread.join().ok();
    }
    // A lookup of a name cannot be cancelled, and is not worth waiting for.
    runtime.shutdown_background();
    Ok(result)
}

/// The runtime with the fewest tasks. A thread is started when none is idle.
pub(crate) fn least_busy() -> Handle {
    let mut workers = WORKERS.lock();
    let Some(Workers { started, limit, .. }) = &mut *workers else { return Handle::current() };
    if started.len() < *limit && started.iter().all(|worker| worker.tasks() > 0) {
        // If the system has no thread to give, those that we have must do.
        started.extend(Worker::start().ok());
    }
    let worker = started.iter().min_by_key(|worker| worker.tasks());
    worker.map_or_else(Handle::current, |worker| worker.runtime.clone())
}

/// A runtime that serves no client, for work that may compute for long, such as an import.
pub(crate) fn aside() -> Handle {
    let mut workers = WORKERS.lock();
    let Some(Workers { aside, .. }) = &mut *workers else { return Handle::current() };
    if aside.is_none() {
        *aside = Worker::start().ok();
    }
    aside.as_ref().map_or_else(Handle::current, |worker| worker.runtime.clone())
}

impl Worker {
    fn start() -> io::Result<Self> {
        let (running, stopped) = oneshot::channel();
        let (started, handle) = std::sync::mpsc::channel();
        let thread = thread::Builder::new().name("worker".into()).spawn(move || {
            let Ok(runtime) = new_runtime() else { return };
            started.send(runtime.handle().clone()).ok();
            runtime.block_on(stopped).ok();
            runtime.shutdown_background();
        })?;
        Ok(Self { runtime: handle.recv().map_err(io::Error::other)?, running, thread })
    }

    fn tasks(&self) -> usize {
        self.runtime.metrics().num_alive_tasks()
    }
}

/// Goes to the back of this thread's queue. Tokio's `yield_now` would ask the kernel for events too.
pub(crate) async fn let_others_run() {
    let mut has_waited = false;
    poll_fn(|cx| {
        if std::mem::replace(&mut has_waited, true) {
            return Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
    .await
}

fn new_runtime() -> io::Result<Runtime> {
    Builder::new_current_thread().enable_all().event_interval(EVENT_INTERVAL).build()
}
