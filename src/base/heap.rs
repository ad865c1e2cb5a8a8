//! Handing freed memory back to the system.

use std::time::Duration;

/// Once a large buffer has been freed, such as for a records file, glibc would keep the next one for good.
pub fn return_large_buffers_at_once() {
    #[cfg(target_env = "gnu")]
    for threshold in [libc::M_MMAP_THRESHOLD, libc::M_TRIM_THRESHOLD] {
        mallopt(threshold, 1 << 20);
    }
}

/// glibc would give each background thread an arena, and each would keep what its largest job once needed.
/// Call this before any thread starts.
pub fn keep_one_arena_per_core() {
    #[cfg(target_env = "gnu")]
    if let Ok(cores) = std::thread::available_parallelism() {
        mallopt(libc::M_ARENA_MAX, cores.get().try_into().unwrap_or(1));
    }
}

/// glibc keeps whatever the start, a drain, a sync or a flood once needed, and a small box wants it back.
/// It never returns.
pub async fn trim_now_and_then() {
    loop {
        let _ = tokio::task::spawn_blocking(trim).await;
        tokio::time::sleep(Duration::from_secs(30)).await;
    }
}

/// Blocks.
pub fn trim() {
    #[cfg(target_env = "gnu")]
    malloc_trim(0);
}

#[cfg(target_env = "gnu")]
#[allow(unsafe_code, reason = "only C offers these; they take no pointer, and lock what they change")]
unsafe extern "C" {
    safe fn mallopt(parameter: std::ffi::c_int, value: std::ffi::c_int) -> std::ffi::c_int;
    safe fn malloc_trim(spare: usize) -> std::ffi::c_int;
}
