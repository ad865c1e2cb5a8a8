//! The checks on the box itself: its clock, its disk and its files' permissions.

use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};

use crate::base::clock::Time;
use crate::base::files;
use crate::base::settings::units::{Size, roughly};
use crate::gateway::config::Config;

pub(super) fn check_clock(offsets: &[(String, i64)]) -> Result<String> {
    let now = Time::system().whole_secs();
    ensure!(now >= Time::PLAUSIBLE, "the system clock says {now}, so it was never set");
    if let Some((other, offset)) = offsets.iter().find(|(_, offset)| offset.abs() > 120) {
        bail!(
            "the system clock is {} {} {other}",
            roughly(Duration::from_secs(offset.unsigned_abs())),
            if *offset > 0 { "ahead of" } else { "behind" }
        );
    }
    Ok(match offsets.len() {
        0 => format!("{now}; no server gave a time to compare it with"),
        count => format!("{now}; servers that agree: {count}"),
    })
}

pub(super) fn check_disk(config: &Config) -> Result<String> {
    let folder = config.state_dir.ancestors().find(|folder| folder.exists()).unwrap_or(Path::new("/"));
    let write = || {
        let mut file = tempfile::tempfile_in(folder)?;
        std::io::Write::write_all(&mut file, &[0; 4096])?;
        file.sync_all()
    };
    write().with_context(|| format!("cannot write in {}", folder.display()))?;
    let disk = rustix::fs::statvfs(folder)?;
    let free = Size(disk.f_bavail.saturating_mul(disk.f_frsize));
    let spooled = config.state_dir.join("spool.db").metadata().map_or(0, |file| file.len());
    let needed = Size(
        if config.routes.iter().any(|route| route.spools) {
            config.spool.max_size.0.saturating_sub(spooled)
        } else {
            0
        } + (16 << 20),
    );
    ensure!(
        free >= needed,
        "{free} is free for {}, and the gateway may need {needed}; the spool's `max_size` sets most of that",
        folder.display()
    );
    Ok(format!("{free} free"))
}

/// The service is taken to run as whoever owns `state_dir`.
pub(super) fn check_permissions(config_file: &Path, config: &Config) -> Result<()> {
    let service = config.state_dir.metadata().ok().filter(|folder| folder.uid() != 0);
    for path in config.files.iter().map(|path| &**path).chain([config_file]) {
        let Some(file) = path.metadata().ok().filter(|file| file.is_file()) else { continue };
        let text = files::read_text(path).unwrap_or_default();
        let is_secret = text.contains("PRIVATE KEY")
            || files::one_line(&text)
                .is_ok_and(|line| !line.contains(['{', '=']) || !line.contains([' ', '"']));
        ensure!(
            !is_secret || file.mode() & 0o004 == 0,
            "{} holds a secret, and every user can read it",
            path.display()
        );
        ensure!(file.mode() & 0o002 == 0, "every user can change {}", path.display());
        let can_read =
            |service: &std::fs::Metadata| match (file.uid() == service.uid(), file.gid() == service.gid()) {
                (true, _) => file.mode() & 0o400 != 0,
                (_, true) => file.mode() & 0o040 != 0,
                _ => file.mode() & 0o004 != 0 || path.starts_with("/run/credentials"),
            };
        ensure!(service.as_ref().is_none_or(can_read), "the service's user cannot read {}", path.display());
    }
    Ok(())
}
