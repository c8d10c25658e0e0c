//! Running the built programs.

use std::path::Path;
use std::process::Command;

/// One of this package's programs.
pub fn program(name: &str) -> Command {
    Command::new(Path::new(env!("CARGO_BIN_EXE_annealfs")).with_file_name(name))
}

/// `annealfs VERB`.
pub fn annealfs(verb: &str) -> Command {
    let mut command = program("annealfs");
    command.arg(verb);
    command
}

pub trait Outcome {
    /// Runs a command that must succeed, and returns its standard output.
    fn succeeds(&mut self) -> String;

    /// Runs a command that must fail with one line of complaint, which holds `words`.
    fn is_refused(&mut self, words: &str);
}

impl Outcome for Command {
    #[track_caller]
    fn succeeds(&mut self) -> String {
        let output = self.output().unwrap_or_else(|error| panic!("{self:?}: {error}"));
        let [printed, complaint] = [&output.stdout, &output.stderr].map(|it| String::from_utf8_lossy(it));
        assert!(output.status.success(), "{self:?}: {}\n{printed}{complaint}", output.status);
        printed.into_owned()
    }

    #[track_caller]
    fn is_refused(&mut self, words: &str) {
        let output = self.output().unwrap_or_else(|error| panic!("{self:?}: {error}"));
        let complaint = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.code().is_some_and(|code| code != 0), "{self:?}: {}", output.status);
        assert!(complaint.lines().count() == 1 && complaint.contains(words), "{self:?} said: {complaint}");
    }
}

/// `annealfs` under the name of one of its helpers.
pub fn helper(name: &str) -> Command {
    let mut command = program("annealfs");
    std::os::unix::process::CommandExt::arg0(&mut command, name);
    command
}
