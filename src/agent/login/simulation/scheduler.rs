//! Runs tasks in made-up time, in an order that depends on nothing but the seed.

use std::cell::{Cell, RefCell};
use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::Range;
use std::pin::Pin;
use std::task::{Context, Poll, Waker};

pub(super) type Task<'a> = Pin<Box<dyn Future<Output = ()> + 'a>>;

/// A clock, a source of random numbers and an executor. Times are milliseconds from the start of
/// the run.
pub(super) struct Scheduler {
    now: Cell<u64>,
    random_state: Cell<u64>,
    running: Cell<usize>,
    /// When each sleeping task wakes.
    alarms: RefCell<BinaryHeap<Reverse<(u64, usize)>>>,
}

impl Scheduler {
    pub(super) fn new(seed: u64) -> Self {
        Self {
            now: Cell::new(0),
            random_state: Cell::new(seed),
            running: Cell::new(0),
            alarms: RefCell::default(),
        }
    }

    pub(super) fn now(&self) -> u64 {
        self.now.get()
    }

    /// Returns a random number in `range`, from SplitMix64.
    pub(super) fn pick(&self, range: Range<u64>) -> u64 {
        self.random_state.update(|state| state.wrapping_add(0x9E37_79B9_7F4A_7C15));
        let mut number = self.random_state.get();
        number = (number ^ (number >> 30)).wrapping_mul(0xBF58_476D_1CE4_E5B9);
        number = (number ^ (number >> 27)).wrapping_mul(0x94D0_49BB_1331_11EB);
        range.start + (number ^ (number >> 31)) % (range.end - range.start)
    }

    pub(super) fn one_in(&self, chances: u64) -> bool {
        self.pick(0..chances) == 0
    }

    pub(super) async fn sleep(&self, millis: u64) {
        self.alarms.borrow_mut().push(Reverse((self.now() + millis, self.running.get())));
        let mut has_slept = false;
        std::future::poll_fn(|_| {
            if has_slept {
                return Poll::Ready(());
            }
            has_slept = true;
            Poll::Pending
        })
        .await;
    }

    /// Runs all tasks to their end. A task for which `is_killed` holds is dropped as it wakes, with
    /// no chance to tidy up.
    pub(super) fn run(&self, mut tasks: Vec<Task<'_>>, is_killed: impl Fn(usize) -> bool) {
        self.alarms.borrow_mut().extend((0..tasks.len()).map(|task| Reverse((0, task))));
        let mut context = Context::from_waker(Waker::noop());
        loop {
            let Some(Reverse((time, task))) = self.alarms.borrow_mut().pop() else { return };
            self.now.set(time);
            self.running.set(task);
            if !is_killed(task) {
                // A task that is not finished has set its next alarm.
                let _ = tasks[task].as_mut().poll(&mut context);
            }
        }
    }
}
