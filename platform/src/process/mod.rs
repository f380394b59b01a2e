//! The processes of this machine.

#[cfg(target_os = "linux")]
mod linux;
#[cfg(any(test, not(target_os = "linux")))]
mod portable;
#[cfg(test)]
mod tests;

#[cfg(target_os = "linux")]
pub use linux::{Tether, all, find, owner_of};
#[cfg(not(target_os = "linux"))]
pub use portable::{Tether, all, find, owner_of};
use rustix::process::Pid;

/// A process, as it was when it was looked up.
#[derive(Clone, Copy, Debug)]
pub struct Process {
    /// Its id.
    pub id: Pid,
    /// Its parent's.
    pub parent: Option<Pid>,
    /// In a unit of the system's own. It tells the process from a later one with the same id.
    pub start_time: u64,
    /// Whether a signal has stopped it.
    pub is_paused: bool,
    /// The size of its resident set.
    pub resident_bytes: u64,
    /// The most that its resident set has been. Where the system does not say, it is the present size.
    pub peak_bytes: u64,
}

/// The process id that is written in some text.
fn parse_pid(text: &str) -> Option<Pid> {
    let number: u32 = text.trim().parse().ok()?;
    Pid::from_raw(number.try_into().ok()?)
}
