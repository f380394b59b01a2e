use std::fs::{self, File};
use std::os::unix::process::ExitStatusExt;
use std::process::{Child, Command};
use std::time::{Duration, Instant, SystemTime};

use rustix::process::{Pid, Signal, getpid, kill_process};

use super::*;

fn sleeper() -> Command {
    let mut command = Command::new("sleep");
    command.arg("60");
    command
}

fn wait_until(holds: impl Fn() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(30);
    while !holds() {
        assert!(Instant::now() < deadline);
        std::thread::sleep(Duration::from_millis(1));
    }
}

/// A child that has a locked, empty pid file as its input.
fn start_with(pid_file: &std::path::Path) -> Child {
    let file = File::create(pid_file).unwrap();
    file.lock().unwrap();
    sleeper().stdin(file).spawn().unwrap()
}

#[test]
fn a_child_is_found_with_its_parent_and_its_state() {
    for find in [find, portable::find] {
        let mut child = sleeper().spawn().unwrap();
        let id = Pid::from_child(&child);
        let found = find(id).unwrap();
        assert_eq!((found.parent, found.is_paused), (Some(getpid()), false));
        for all in [all, portable::all] {
            assert!(all().iter().any(|it| it.id == id && it.parent == Some(getpid())));
        }
        kill_process(id, Signal::STOP).unwrap();
        wait_until(|| find(id).unwrap().is_paused);
        child.kill().and_then(|()| child.wait()).unwrap();
        assert!(find(id).is_none_or(|later| later.start_time != found.start_time));

        let this = find(getpid()).unwrap();
        assert!(this.resident_bytes > 1 << 20 && this.peak_bytes >= this.resident_bytes);
    }
}

#[test]
fn only_the_live_process_that_was_started_owns_a_pid_file() {
    for owner_of in [owner_of, portable::owner_of] {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("pid");
        let mut child = start_with(&path);
        for other in ["0", "-1", "text"] {
            fs::write(&path, other).unwrap();
            assert_eq!(owner_of(&path), None);
        }

        // An id from long ago, which is this process's now.
        fs::write(&path, std::process::id().to_string()).unwrap();
        File::open(&path).unwrap().set_modified(SystemTime::UNIX_EPOCH).unwrap();
        assert_eq!(owner_of(&path), None);

        fs::write(&path, format!("{}\n", child.id())).unwrap();
        assert_eq!(owner_of(&path), Some(Pid::from_child(&child)));
        let copy = folder.path().join("copy");
        fs::copy(&path, &copy).unwrap();
        assert_eq!(owner_of(&copy), None);

        child.kill().unwrap();
        wait_until(|| owner_of(&path).is_none());
        child.wait().unwrap();
    }
}

#[test]
#[cfg(target_os = "linux")]
fn an_owner_whose_id_was_never_written_is_found() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("pid");
    let mut child = start_with(&path);
    let found = owner_of(&path);
    child.kill().and_then(|()| child.wait()).unwrap();
    assert_eq!(found, Some(Pid::from_child(&child)));
}

#[test]
fn the_watcher_kills_the_child_when_its_pipe_ends_and_not_when_it_is_dropped() {
    for (is_death, signal) in [(true, Signal::KILL), (false, Signal::TERM)] {
        let mut command = sleeper();
        let mut tether = portable::Tether::prepare(&mut command).unwrap();
        let mut child = command.spawn().unwrap();
        tether.attach(child.id()).unwrap();
        if is_death {
            // Waiting closes the pipe first, as the death of this program would.
            tether.watcher.wait().unwrap();
        }
        drop(tether);
        kill_process(Pid::from_child(&child), Signal::TERM).unwrap();
        assert_eq!(child.wait().unwrap().signal(), Some(signal.as_raw()));
    }
}
