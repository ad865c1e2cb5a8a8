use std::io::{BufRead, BufReader, Read, Write};
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::Arc;

use parking_lot::Mutex;
use rustix::process::{Pid, Signal, kill_process};

use super::eventually;

/// A temporary folder that commands run in.
pub struct Folder(tempfile::TempDir);

pub struct Outcome {
    pub code: i32,
    pub stdout: String,
    pub stderr: String,
}

impl Folder {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// Replaces the file atomically.
    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        std::fs::write(self.path(".staged"), contents).unwrap();
        std::fs::rename(self.path(".staged"), self.path(name)).unwrap();
    }

    pub fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(name)).unwrap()
    }

    /// `tollgate` with this folder's config.
    pub fn command(&self, words: &str) -> Command {
        self.wrapped(&[], words)
    }

    /// Commands in this folder run an older release, such as "0.1", until `upgrade`.
    pub fn use_release(&self, version: &str) {
        let folder =
            std::env::var("TOLLGATE_RELEASES").expect("TOLLGATE_RELEASES names no folder; .ci/run fills it");
        let program = PathBuf::from(format!("{folder}/tollgate-{version}"));
        assert!(program.exists(), "there is no {}; .ci/run builds it", program.display());
        std::os::unix::fs::symlink(program, self.path("other-release")).unwrap();
    }

    pub fn upgrade(&self) {
        std::fs::remove_file(self.path("other-release")).unwrap();
    }

    /// The same, started through another program.
    pub fn wrapped(&self, wrapper: &[&str], words: &str) -> Command {
        let other = self.path("other-release").display().to_string();
        let program =
            if self.path("other-release").exists() { &other } else { env!("CARGO_BIN_EXE_tollgate") };
        let line = [wrapper, &[program]].concat();
        let mut command = Command::new(line[0]);
        command.args(&line[1..]).stdin(Stdio::null());
        command.current_dir(self.0.path()).args(["-c", "tollgate.toml"]).args(words.split_whitespace());
        // Parsing the system's roots is slow in a debug build, and no test may rely on them.
        command.env("SSL_CERT_FILE", self.path("system-roots.pem")).env_remove("SSL_CERT_DIR");
        command
    }

    pub fn run(&self, words: &str) -> Outcome {
        self.run_with(words, "")
    }

    pub fn run_with(&self, words: &str, input: impl AsRef<[u8]>) -> Outcome {
        let mut child = self
            .command(words)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        let _ = child.stdin.take().unwrap().write_all(input.as_ref());
        let output = child.wait_with_output().unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        Outcome {
            code: output.status.code().unwrap(),
            stdout: text(output.stdout),
            stderr: text(output.stderr),
        }
    }

    /// The standard output of a command that must succeed.
    #[track_caller]
    pub fn ok(&self, words: &str) -> String {
        let outcome = self.run(words);
        assert_eq!(outcome.code, 0, "{words}: {}{}", outcome.stdout, outcome.stderr);
        outcome.stdout.trim().to_owned()
    }

    #[track_caller]
    pub fn json(&self, words: &str) -> serde_json::Value {
        serde_json::from_str(&self.ok(&format!("{words} --json"))).unwrap()
    }

    /// All that a shell prints for a script, which must succeed.
    #[track_caller]
    pub fn shell(&self, script: &str) -> String {
        let output = Command::new("sh").current_dir(self.path("")).args(["-ec", script]).output().unwrap();
        let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
        assert!(output.status.success(), "{script}: {text}");
        text
    }

    /// All that a command prints, which must exit with `code`.
    #[track_caller]
    pub fn fails(&self, words: &str, code: i32) -> String {
        let outcome = self.run(words);
        assert_eq!(outcome.code, code, "{words}: {}{}", outcome.stdout, outcome.stderr);
        outcome.stdout + &outcome.stderr
    }
}

/// A child that is killed when this is dropped. Its output is shown if the test fails.
pub struct Process {
    child: Child,
    output: Arc<Mutex<String>>,
}

impl Process {
    pub fn spawn(command: &mut Command) -> Self {
        let spawned = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
        let mut child =
            spawned.unwrap_or_else(|error| panic!("cannot start {:?}: {error}", command.get_program()));
        let output = Arc::<Mutex<String>>::default();
        let pipes: [Box<dyn Read + Send>; 2] =
            [Box::new(child.stdout.take().unwrap()), Box::new(child.stderr.take().unwrap())];
        for pipe in pipes {
            let output = output.clone();
            let lines = BufReader::new(pipe).lines().map_while(Result::ok);
            std::thread::spawn(move || lines.for_each(|line| output.lock().push_str(&(line + "\n"))));
        }
        Self { child, output }
    }

    pub fn output(&self) -> String {
        self.output.lock().clone()
    }

    /// Waits for `text`, and returns the rest of its line.
    #[track_caller]
    pub fn wait_for(&self, text: &str) -> String {
        eventually(&format!("the output holds {text:?}"), || self.output.lock().contains(text));
        self.output().split_once(text).unwrap().1.lines().next().unwrap().to_owned()
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn type_line(&mut self) {
        writeln!(self.child.stdin.as_mut().unwrap()).unwrap();
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    pub fn wait(&mut self) -> ExitStatus {
        eventually("the process ends", || self.child.try_wait().unwrap().is_some());
        self.child.wait().unwrap()
    }

    pub fn kill(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            eprintln!("--- output of process {} ---\n{}", self.child.id(), self.output());
        }
    }
}

/// A pseudo-terminal: the end to type into, and the end that is a program's input.
pub fn terminal() -> (std::fs::File, std::fs::File) {
    use rustix::pty::{OpenptFlags, ioctl_tiocgptpeer, openpt, unlockpt};
    let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC;
    let keyboard = openpt(flags).unwrap();
    unlockpt(&keyboard).unwrap();
    let input = ioctl_tiocgptpeer(&keyboard, flags).unwrap();
    (keyboard.into(), input.into())
}
