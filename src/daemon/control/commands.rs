//! The daemon's side: each command is answered on a thread of its own.

use super::messages::{Command, LONGEST_BYTES, Remounted, receive, send};
use crate::adapt::{Adapter, Reply, Request, Steering};
use crate::daemon::drives::{Change, News};
use crate::fuse::{Flags, control};
use anyhow::{Result, anyhow};
use std::io::BufReader;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::Duration;

/// A command that neither speaks nor listens for this long is cut off.
const PATIENCE: Duration = Duration::from_secs(10);
/// How many commands of other users are served at once, and how much each may say.
const MOST_STRANGERS: usize = 8;
const STRANGERS_BYTES: usize = 4096;

/// What commands act on.
pub(in crate::daemon) trait Served: Send + Sync {
    fn adapter(&self) -> Arc<Adapter>;

    fn forget_cached(&self);

    fn change_disks(&self, change: &Change, send: &(dyn Fn(News) -> bool + Sync));

    /// See [`super::remount`].
    fn remount(&self, options: &[String], flags: Option<Flags>) -> Result<Vec<String>>;
}

#[derive(Default)]
pub(in crate::daemon) struct Commands {
    strangers: Arc<()>,
}

impl Commands {
    pub fn answer(&self, stream: UnixStream, served: Arc<dyn Served>) {
        let is_owner = control::is_in_charge(&stream);
        if !is_owner && Arc::strong_count(&self.strangers) > MOST_STRANGERS {
            return;
        }
        let counted = (!is_owner).then(|| self.strangers.clone());
        let work = move || {
            let _counted = counted;
            answer(&stream, is_owner, &*served);
        };
        if let Err(error) = std::thread::Builder::new().name("command".into()).spawn(work) {
            log::warn!("cannot answer a command: {error}");
        }
    }
}

fn answer(stream: &UnixStream, is_owner: bool, served: &dyn Served) -> Option<()> {
    stream.set_read_timeout(Some(PATIENCE)).and(stream.set_write_timeout(Some(PATIENCE))).ok()?;
    control::greet(stream).ok()?;
    let command = match is_owner {
        true => receive::<_, LONGEST_BYTES>(&mut BufReader::new(stream)),
        false => receive::<_, STRANGERS_BYTES>(&mut BufReader::new(stream)),
    };
    match command? {
        Command::Adapt(request) => {
            let begins_lesson = matches!(request, Request::Habits(Steering::BeginLesson { .. }));
            served.adapter().answer(request, is_owner, &|reply| {
                if begins_lesson && matches!(reply, Reply::Habits(_)) {
                    served.forget_cached();
                }
                send(stream, &reply).is_ok()
            })
        }
        Command::Disks(change) if is_owner => {
            served.change_disks(&change, &|news| send(stream, &news).is_ok())
        }
        Command::Disks(_) => {
            send(stream, &News::Failed("only root and the user who mounted it may do that".into())).ok()?
        }
        Command::Remount { options, flags } => {
            let outcome = match is_owner {
                true => served.remount(&options, flags),
                false => Err(anyhow!("only root and the user who mounted it may do that")),
            };
            let remounted: Remounted = outcome.map_err(|error| format!("{error:#}"));
            send(stream, &remounted).ok()?;
        }
    }
    Some(())
}
