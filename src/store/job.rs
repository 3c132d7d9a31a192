//! An edit that waits to be saved together with others.

use tokio::sync::oneshot;

use super::backend::Edit;
use super::error::StoreError;
use crate::cookie::Jar;

pub(super) type Reply<T> = oneshot::Sender<Result<T, StoreError>>;

/// An [`Edit`] of any type, and the task that waits for it.
pub(super) trait Job: Send {
    fn apply(&mut self, jar: &mut Jar);
    fn finish(self: Box<Self>, committed: Result<(), StoreError>);
}

pub(super) struct Pending<E: Edit> {
    edit: E,
    output: Option<E::Output>,
    reply: Reply<E::Output>,
}

impl<E: Edit> Pending<E> {
    pub(super) fn boxed(edit: E, reply: Reply<E::Output>) -> Box<dyn Job> {
        Box::new(Self { edit, output: None, reply })
    }
}

impl<E: Edit> Job for Pending<E> {
    fn apply(&mut self, jar: &mut Jar) {
        self.output = Some(self.edit.apply(jar));
    }

    fn finish(self: Box<Self>, committed: Result<(), StoreError>) {
        self.reply.send(committed.and(self.output.ok_or(StoreError::Closed))).ok();
    }
}
