//! A clock that never goes back, and that counts the time for which the machine sleeps.
//!
//! A lease must have run out when a laptop wakes, and [`Instant`](std::time::Instant) stands still during
//! sleep on Linux and macOS.
//!
//! | System | Clock | Documented in |
//! |---|---|---|
//! | Linux | `CLOCK_BOOTTIME` | clock_gettime(2) |
//! | macOS | `CLOCK_MONOTONIC`, which unlike that of Linux goes on during sleep | clock_gettime(3) |
//! | Windows | `QueryPerformanceCounter`, which counts standby and hibernation | Microsoft's "Acquiring high-resolution time stamps" |

/// The nanoseconds since some moment before the first call.
#[cfg(unix)]
#[inline(always)]
pub fn nanoseconds() -> u64 {
    use rustix::time::{ClockId, clock_gettime};

    #[cfg(target_os = "linux")]
    const CLOCK: ClockId = ClockId::Boottime;
    #[cfg(target_os = "macos")]
    const CLOCK: ClockId = ClockId::Monotonic;
    let time = clock_gettime(CLOCK);
    time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64
}

/// The nanoseconds since some moment before the first call.
#[cfg(windows)]
#[expect(unsafe_code, reason = "the standard library does not promise which clock it reads")]
pub fn nanoseconds() -> u64 {
    use windows_sys::Win32::System::Performance::{
        QueryPerformanceCounter, QueryPerformanceFrequency,
    };

    let mut ticks = 0;
    let mut ticks_per_second = 0;
    // SAFETY: each call only writes to its integer. Neither can fail on any Windows since XP.
    unsafe {
        QueryPerformanceCounter(&raw mut ticks);
        QueryPerformanceFrequency(&raw mut ticks_per_second);
    }
    (ticks as u128 * 1_000_000_000 / ticks_per_second as u128) as u64
}
