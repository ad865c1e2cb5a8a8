//! Telling systemd how the process is doing. Without systemd, nothing is sent.

use std::time::Duration;

use sd_notify::{NotifyState, notify};

pub fn ready() {
    let _ = notify(&[NotifyState::Ready]);
}

pub fn stopping() {
    let _ = notify(&[NotifyState::Stopping]);
}

/// How often a thread must show that it works.
pub fn sign_of_life_interval() -> Duration {
    let longest = Duration::from_secs(10);
    sd_notify::watchdog_enabled().map_or(longest, |deadline| longest.min(deadline / 4))
}

/// Feeds the watchdog for as long as `is_alive` says that the process has worked within the time
/// that it is given. It never returns.
pub async fn feed_watchdog(is_alive: impl Fn(Duration) -> bool) {
    let Some(deadline) = sd_notify::watchdog_enabled() else { return std::future::pending().await };
    loop {
        if is_alive((deadline / 2).max(Duration::from_secs(2))) {
            let _ = notify(&[NotifyState::Watchdog]);
        }
        tokio::time::sleep(deadline / 4).await;
    }
}

/// Keeps the line in `systemctl status` up to date. It never returns.
pub async fn show_status(line: impl AsyncFn() -> String) {
    while std::env::var_os("NOTIFY_SOCKET").is_some() {
        let _ = notify(&[NotifyState::Status(&line().await.replace(char::is_control, " "))]);
        tokio::time::sleep(Duration::from_secs(10)).await;
    }
    std::future::pending().await
}
