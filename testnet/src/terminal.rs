//! A command on a pseudo-terminal, and its screen as a user would see it.

use std::{
    io::{Read, Write},
    process::{Child, Command, Stdio},
    sync::Arc,
    thread::{self, JoinHandle},
};

use parking_lot::Mutex;

use crate::{Must, wait_for};

/// So high that nothing scrolls away.
const ROWS: u16 = 500;

/// A running command. Dropping it hangs the terminal up.
pub struct Terminal {
    script: Child,
    screen: Arc<Mutex<vt100::Parser>>,
    reader: Option<JoinHandle<()>>,
}

impl Terminal {
    /// Starts a command, with its own environment alone, on a terminal that is so many characters wide.
    #[track_caller]
    pub fn start(command: &Command, columns: u16) -> Self {
        let words = [command.get_program()].into_iter().chain(command.get_args());
        let quoted = words.map(|word| format!("'{}'", word.to_string_lossy().replace('\'', r"'\''")));
        let line = format!("stty rows {ROWS} cols {columns}; exec {}", Vec::from_iter(quoted).join(" "));
        let mut script = Command::new("/usr/bin/script");
        script.args(["--quiet", "--return", "--flush", "--command", &line, "/dev/null"]).env_clear();
        script.envs(command.get_envs().filter_map(|(name, value)| Some((name, value?)))).env("TERM", "xterm");
        script.current_dir(command.get_current_dir().unwrap_or("/".as_ref()));
        let mut script = script.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().must("start `script`");
        let screen = Arc::new(Mutex::new(vt100::Parser::new(ROWS, columns, 0)));
        let (mut output, shown) = (script.stdout.take().must("read a terminal"), screen.clone());
        let reader = thread::spawn(move || {
            let mut buffer = [0; 4096];
            while let Ok(count @ 1..) = output.read(&mut buffer) {
                shown.lock().process(&buffer[..count]);
            }
        });
        Self { script, screen, reader: Some(reader) }
    }

    /// What is on the screen now. A row that has wrapped is joined to the next.
    pub fn screen(&self) -> String {
        let contents = self.screen.lock().screen().contents();
        Vec::from_iter(contents.lines().map(str::trim_end)).join("\n").trim_end().to_owned()
    }

    /// Waits until the screen fits, and returns it.
    #[track_caller]
    pub fn await_screen(&mut self, what: &str, fits: impl Fn(&str) -> bool) -> String {
        wait_for(&format!("the screen shows {what}"), || {
            let (has_ended, screen) = (self.has_ended(), self.screen());
            assert!(fits(&screen) || !has_ended, "it ended without showing {what}:\n{screen}");
            Some(screen).filter(|screen| fits(screen))
        })
    }

    /// Types on its keyboard. `\x03` is Ctrl-C, and `\x04` is Ctrl-D.
    #[track_caller]
    pub fn type_in(&mut self, keys: &str) {
        self.script.stdin.as_mut().must("find the keyboard").write_all(keys.as_bytes()).must("type");
    }

    /// Whether it has ended, and all that it wrote is on the screen.
    pub fn has_ended(&self) -> bool {
        self.reader.as_ref().is_none_or(JoinHandle::is_finished)
    }

    /// Waits for its end. Returns its exit code as a shell gives it, and the screen that it leaves.
    #[track_caller]
    pub fn finish(mut self) -> (Option<i32>, String) {
        let status =
            wait_for("a terminal's command ends", || self.script.try_wait().must("look at a process"));
        drop(self.reader.take().map(JoinHandle::join));
        (status.code(), self.screen())
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        if thread::panicking() {
            eprintln!("--- the terminal\n{}", self.screen());
        }
        let _ = self.script.kill();
        let _ = self.script.wait();
    }
}
