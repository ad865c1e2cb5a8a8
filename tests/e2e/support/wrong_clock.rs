use std::path::PathBuf;
use std::process::Command;

use super::{Folder, Gateway, Site};

impl Folder {
    /// A command whose system clock is off by `seconds`.
    pub fn shifted(&self, words: &str, seconds: i64) -> Command {
        self.shift_clock(seconds);
        let mut command = self.command(words);
        command.env("LD_PRELOAD", self.preload("wrong_clock", include_str!("wrong_clock.c")));
        command.env("CLOCK_SHIFT", self.path("shift"));
        command
    }

    pub fn shift_clock(&self, seconds: i64) {
        self.write("shift", seconds.to_string());
    }

    /// Compiles C into a library to preload.
    pub fn preload(&self, name: &str, source: &str) -> PathBuf {
        let (source_file, library) = (self.path(&format!("{name}.c")), self.path(&format!("{name}.so")));
        std::fs::write(&source_file, source).unwrap();
        let mut compile = Command::new("cc");
        compile
            .args(["-shared", "-fPIC", "-Wall", "-Wextra", "-Werror", "-o"])
            .arg(&library)
            .arg(source_file)
            .arg("-ldl");
        assert!(compile.status().unwrap().success());
        library
    }
}

impl Site {
    /// Starts the gateway with a system clock that is off by `seconds`.
    pub fn start_shifted(self, seconds: i64) -> Gateway {
        let command = self.shifted("run", seconds);
        self.start_with(command)
    }
}
