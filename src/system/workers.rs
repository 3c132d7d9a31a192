//! A thread for each core, each with a runtime of its own.
//!
//! A connection stays on the thread that it was given to. Tasks that move between threads, as on
//! Tokio's usual runtime, make a request cost more.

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

/// The threads of this process. This is `None` outside [`run`].
static WORKERS: Mutex<Option<Workers>> = Mutex::new(None);

struct Workers {
    /// The threads that serve clients.
    started: Vec<RuntimeThread>,
    /// The most threads that may serve clients. It is zero on one core, where the thread of [`run`]
    /// does the work.
    limit: usize,
    /// The thread of [`background`], once that has been needed.
    background: Option<RuntimeThread>,
}

struct RuntimeThread {
    runtime: Handle,
    /// The thread runs until this sender is dropped.
    running: oneshot::Sender<()>,
    thread: JoinHandle<()>,
}

/// Runs `work` on this thread. When `work` ends, so do all other tasks and the worker threads.
pub(crate) fn run<T>(work: impl Future<Output = T>) -> io::Result<T> {
    let runtime = new_runtime()?;
    let cores = thread::available_parallelism().map_or(1, NonZeroUsize::get);
    let limit = if cores > 1 { cores } else { 0 };
    *WORKERS.lock() = Some(Workers { started: Vec::new(), limit, background: None });
    let result = runtime.block_on(work);
    let workers = WORKERS.lock().take();
    if let Some(Workers { started, background, .. }) = workers {
        for worker in started.into_iter().chain(background) {
            worker.stop();
        }
    }
    // A lookup of a name cannot be cancelled, and is not worth waiting for.
    runtime.shutdown_background();
    Ok(result)
}

/// Returns the runtime that has the fewest tasks. If none is idle, another thread is started, up to
/// one for each core.
pub(crate) fn least_busy() -> Handle {
    let mut workers = WORKERS.lock();
    let Some(Workers { started, limit, .. }) = &mut *workers else { return Handle::current() };
    if started.len() < *limit && started.iter().all(|worker| worker.tasks() > 0) {
        match RuntimeThread::start() {
            Ok(worker) => started.push(worker),
            Err(error) => tracing::debug!(%error, "cannot start a thread; using the existing ones"),
        }
    }
    match started.iter().min_by_key(|worker| worker.tasks()) {
        Some(worker) => worker.runtime.clone(),
        None => Handle::current(),
    }
}

/// Returns a runtime that serves no client, for work that may compute for long, such as an import.
pub(crate) fn background() -> Handle {
    let mut workers = WORKERS.lock();
    let Some(Workers { background, .. }) = &mut *workers else { return Handle::current() };
    if background.is_none() {
        match RuntimeThread::start() {
            Ok(worker) => *background = Some(worker),
            Err(error) => tracing::debug!(%error, "cannot start a thread; using the current one"),
        }
    }
    match background {
        Some(worker) => worker.runtime.clone(),
        None => Handle::current(),
    }
}

impl RuntimeThread {
    fn start() -> io::Result<Self> {
        let (running, stopped) = oneshot::channel();
        let (handle_sender, handle_receiver) = std::sync::mpsc::channel();
        let thread = thread::Builder::new().name("worker".into()).spawn(move || {
            let Ok(runtime) = new_runtime() else { return };
            handle_sender.send(runtime.handle().clone()).ok();
            runtime.block_on(stopped).ok();
            runtime.shutdown_background();
        })?;
        // This fails if the thread could not build its runtime.
        let runtime = handle_receiver.recv().map_err(io::Error::other)?;
        Ok(Self { runtime, running, thread })
    }

    /// Ends the thread and its tasks, and waits for that.
    fn stop(self) {
        drop(self.running);
        self.thread.join().ok();
    }

    fn tasks(&self) -> usize {
        self.runtime.metrics().num_alive_tasks()
    }
}

/// Moves the current task to the back of this thread's queue. Tokio's `yield_now` would ask the
/// kernel for events too.
pub(crate) async fn let_others_run() {
    let mut has_waited = false;
    poll_fn(|cx| {
        if has_waited {
            return Poll::Ready(());
        }
        has_waited = true;
        cx.waker().wake_by_ref();
        Poll::Pending
    })
    .await
}

fn new_runtime() -> io::Result<Runtime> {
    Builder::new_current_thread().enable_all().event_interval(EVENT_INTERVAL).build()
}
