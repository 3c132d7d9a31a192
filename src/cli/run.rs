//! `run`: a program behind a proxy of its own, on the jars that all share.

use std::ffi::OsString;
use std::net::Ipv4Addr;
use std::process::ExitCode;
use std::time::Duration;

use tokio::net::TcpListener;
use tokio::sync::oneshot;
use tokio::time::timeout;

use super::startup::{self, Started};
use super::{Outcome, child};
use crate::admin::{self, Peer, Role};
use crate::config::Config;
use crate::proxy::{self, Admission, Users};
use crate::tls;
use crate::variables::Variables;

const USER: &str = "run";
/// How long a server may take over the last events.
const RELAY_PATIENCE: Duration = Duration::from_secs(1);

pub(super) async fn run(config: &Config, command: &[OsString]) -> Outcome {
    let (mut settings, own_ca) = (config.proxy()?, config.own_ca()?);
    // Where jars are guarded by passwords, so is this way to one.
    let password = settings.admission.users.as_ref().map(|_| tls::secret()).transpose()?;
    let users = password.as_deref().map(|password| Users::one(USER, password)).transpose()?;
    let fixed = config.jar().or(users.as_ref().map(|_| Default::default()));
    settings.admission = Admission { users, fixed, ..Admission::default() };

    let state_dir = startup::state_dir(config)?;
    let authority = tls::borrow_authority(&state_dir, own_ca.as_ref())?;
    let jars = startup::open_jars(config, &settings).await?;
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
    let (address, scratch) = (listener.local_addr()?, tempfile::tempdir_in(&state_dir)?);
    let login = password.as_deref().map(|password| (USER, password));
    let variables = Variables::write(scratch.path(), address, login, authority.certificates())?;
    let started = Started::new(settings, authority, jars, address, config.admin())?;

    // A server's watchers get our events from it. With no server, they come to us.
    let (finish, finished) = oneshot::channel::<()>();
    let watchers = match Peer::server(&state_dir).await {
        Some(_) => {
            let watcher = started.live.events.watch();
            tokio::spawn(async move {
                admin::relay(&state_dir, watcher, async { drop(finished.await) }).await
            })
        }
        None => {
            let control = started.control(&state_dir, Role::Run);
            tokio::spawn(async {
                tokio::select! { () = control => {}, _ = finished => {} }
            })
        }
    };
    let mut status = Ok(ExitCode::FAILURE);
    proxy::serve(started.proxy, listener, async {
        status = child::supervise(command, &variables).await
    })
    .await;
    drop(finish);
    timeout(RELAY_PATIENCE, watchers).await.ok();
    started.admin.store.close().await;
    status
}
