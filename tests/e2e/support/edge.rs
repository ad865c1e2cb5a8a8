use std::process::Command;

use super::{Ca, Cloud, Folder, Process, eventually, free_port};

/// A real nginx in front of a stand-in cloud, as `edge.conf` sets it up.
pub struct Edge {
    pub port: u16,
    _nginx: Process,
    folder: Folder,
}

impl Edge {
    pub const MOODS: [&str; 8] =
        ["maintenance", "redirect", "firewall", "no_route", "error", "origin_down", "hang_up", "rate_limit"];

    pub fn before(cloud: &Cloud) -> Self {
        let folder = Folder::new();
        let port = free_port();
        let leaf = Ca::usual().leaf();
        let config = include_str!("edge.conf")
            .replace("PORT", &port.to_string())
            .replace("ORIGIN", &format!("https://127.0.0.1:{}", cloud.port))
            .replace("HOME/", folder.path("").to_str().unwrap());
        folder.write("nginx.conf", config);
        folder.write("server.pem", leaf.cert);
        folder.write("server.key", leaf.key);
        let nginx =
            Process::spawn(Command::new("nginx").args(["-e", "stderr", "-c"]).arg(folder.path("nginx.conf")));
        eventually("nginx listens", || std::net::TcpStream::connect(("127.0.0.1", port)).is_ok());
        Self { port, _nginx: nginx, folder }
    }

    pub fn url(&self) -> String {
        format!("https://localhost:{}", self.port)
    }

    pub fn in_mood(&self, mood: &str, meanwhile: impl FnOnce()) {
        self.folder.write(mood, "");
        meanwhile();
        std::fs::remove_file(self.folder.path(mood)).unwrap();
    }
}
