//! Counting forks. Asking for the process id would cost many times what a cache hit does.

use std::sync::atomic::{AtomicU32, Ordering};

static FORKS: AtomicU32 = AtomicU32::new(0);

/// Has forks counted from now on. It may be called any number of times.
#[cfg(unix)]
#[expect(unsafe_code, reason = "the standard library has no way to learn of a fork")]
pub fn start_counting() {
    extern "C" fn count_fork() {
        FORKS.fetch_add(1, Ordering::Relaxed);
    }

    static COUNTING: std::sync::Once = std::sync::Once::new();
    COUNTING.call_once(|| {
        // SAFETY: the handler only changes an atomic, which a child may do right after a fork.
        let status = unsafe { libc::pthread_atfork(None, None, Some(count_fork)) };
        assert_eq!(status, 0, "out of memory");
    });
}

/// Windows has no forks to count.
#[cfg(windows)]
pub fn start_counting() {}

/// How many forks lie between this process and the ancestor that began to count.
#[inline(always)]
pub fn count() -> u32 {
    FORKS.load(Ordering::Relaxed)
}
