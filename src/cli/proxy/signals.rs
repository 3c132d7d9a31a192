//! What signals do to a server: SIGTERM and SIGINT stop it, and SIGHUP reloads its settings.

use std::io;

/// Catches the signals from this call on. Returns a future that calls `reload` on each SIGHUP, and
/// completes once it is time to stop.
pub(in crate::cli) fn until_stop(reload: impl AsyncFn()) -> io::Result<impl Future<Output = ()>> {
    #[cfg(unix)]
    let (mut terminate, mut interrupt, mut hangup) = {
        use tokio::signal::unix::{SignalKind, signal};
        (
            signal(SignalKind::terminate())?,
            signal(SignalKind::interrupt())?,
            signal(SignalKind::hangup())?,
        )
    };
    #[cfg(windows)]
    let (mut terminate, mut interrupt, mut hangup) = {
        use tokio::signal::windows::{ctrl_break, ctrl_c, ctrl_close};
        (ctrl_close()?, ctrl_c()?, ctrl_break()?)
    };
    Ok(async move {
        let reload_each_time = async {
            while hangup.recv().await.is_some() {
                reload().await;
            }
        };
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
            () = reload_each_time => {}
        }
        tracing::info!("stopping");
    })
}
