//! An edit that waits to be saved together with others.

use tokio::sync::oneshot;

use super::backend::Edit;
use super::error::StoreError;
use crate::cookie::Jar;

/// The channel on which a waiting task gets its result from the store.
pub(super) type ResultSender<T> = oneshot::Sender<Result<T, StoreError>>;

/// An [`Edit`] of any type, and the task that waits for it.
pub(super) trait Job: Send {
    /// Runs the edit, and holds its output back until `finish`. A later run replaces that output.
    fn apply(&mut self, jar: &mut Jar);
    /// Sends the waiting task the edit's output, or the error if the commit failed.
    fn finish(self: Box<Self>, committed: Result<(), StoreError>);
}

/// The one implementation of [`Job`].
pub(super) struct PendingEdit<E: Edit> {
    edit: E,
    output: Option<E::Output>,
    sender: ResultSender<E::Output>,
}

impl<E: Edit> PendingEdit<E> {
    pub(super) fn boxed(edit: E, sender: ResultSender<E::Output>) -> Box<dyn Job> {
        Box::new(Self { edit, output: None, sender })
    }
}

impl<E: Edit> Job for PendingEdit<E> {
    fn apply(&mut self, jar: &mut Jar) {
        self.output = Some(self.edit.apply(jar));
    }

    fn finish(self: Box<Self>, committed: Result<(), StoreError>) {
        let result = match committed {
            Ok(()) => self.output.ok_or(StoreError::Closed),
            Err(error) => Err(error),
        };
        // The task may have been cancelled.
        self.sender.send(result).ok();
    }
}
