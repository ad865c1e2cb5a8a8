//! Handing freed memory back to the system.

use std::time::Duration;

/// glibc keeps whatever the start, a drain, a sync or a flood once needed, and a small box wants it back.
/// It never returns.
pub async fn trim_now_and_then() {
    loop {
        #[cfg(target_env = "gnu")]
        let _ = tokio::task::spawn_blocking(|| malloc_trim(0)).await;
        tokio::time::sleep(Duration::from_secs(30)).await;
    }
}

#[cfg(target_env = "gnu")]
#[allow(unsafe_code, reason = "only C offers this; it takes no pointer, and any thread may call it")]
unsafe extern "C" {
    safe fn malloc_trim(spare: usize) -> std::ffi::c_int;
}
