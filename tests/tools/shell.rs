//! Tests written as a user would type them.

use crate::support::image::Scratch;
use crate::support::machine::{Need, has, isolate};
use crate::support::programs::{Outcome, program};
use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

/// `exits CODE WORDS COMMAND…` fails unless the command exits so, and says the words.
const PRELUDE: &str = r#"
set -euo pipefail
trap 'echo "failed: $BASH_COMMAND" >&2' ERR
exits() {
    local code=0 said
    said=$("${@:3}" 2>&1) || code=$?
    [[ $code == "$1" && $said == *"$2"* ]] || { echo "${*:3}: exit $code: $said" >&2; return 1; }
}
"#;

/// A scratch directory that every user may write, with the three programs on the `PATH`.
pub struct Shell {
    pub directory: Scratch,
    programs: Scratch,
}

impl Shell {
    /// Begins a test, or returns `None` if it must be skipped.
    pub fn needing(needs: &[Need]) -> Option<Self> {
        isolate();
        let shell =
            has(needs).then(|| Self { directory: Scratch::default(), programs: Scratch::default() })?;
        fs::set_permissions(&*shell.directory, Permissions::from_mode(0o777)).unwrap();
        // Other users may not be able to reach the build directory.
        for name in ["annealfs", "mkfs-annealfs", "fsck-annealfs"] {
            let (built, copy) = (program(name), shell.programs.join(name));
            fs::hard_link(built.get_program(), &copy)
                .or_else(|_| fs::copy(built.get_program(), &copy).map(drop))
                .unwrap();
        }
        Some(shell)
    }

    /// Runs a script in which every command must succeed, and returns its output.
    #[track_caller]
    pub fn run(&self, script: &str) -> String {
        let path = format!("{}:{}:/usr/sbin:/sbin", self.programs.display(), std::env::var("PATH").unwrap());
        let mut bash = Command::new("bash");
        bash.arg("-c").arg(format!("{PRELUDE}{script}")).current_dir(&*self.directory);
        bash.env("PATH", path).env("XDG_STATE_HOME", &*self.directory).env("LC_ALL", "C").succeeds()
    }
}

/// Runs a test that is one script.
#[track_caller]
pub fn script(needs: &[Need], script: &str) {
    if let Some(shell) = Shell::needing(needs) {
        shell.run(script);
    }
}
