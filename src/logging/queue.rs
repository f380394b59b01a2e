//! The queue between a node's log statements and standard error.
//!
//! A write to a full pipe blocks, and a node that blocked with its log would serve nobody. So a
//! statement only queues its line, and a thread does the writing. When the queue is full, lines are
//! dropped, and the log says how many at the place where they are missing.

use std::cell::Cell;
use std::io::{self, Write};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

/// A queue that holds this much takes no more lines. The thread may hold as much again.
const FULL_BYTES: usize = 256 << 10;

static QUEUE: Mutex<Queue> =
    Mutex::new(Queue { text: Vec::new(), dropped_lines: 0, is_writing: false, is_bounded: true });
/// Signals that there is more to write, or that all has been written.
static CHANGED: Condvar = Condvar::new();

thread_local! {
    /// Set on the writing thread, whose own statement must not queue behind later lines.
    static WRITES_DIRECTLY: Cell<bool> = const { Cell::new(false) };
}

struct Queue {
    text: Vec<u8>,
    /// They came after all of `text`, since a full queue stays full until the thread takes it whole.
    dropped_lines: u64,
    /// Whether the thread has text that it has not written yet.
    is_writing: bool,
    is_bounded: bool,
}

/// Takes one whole line in each write, and never blocks.
pub struct Writer;

impl Write for Writer {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        if WRITES_DIRECTLY.get() {
            return io::stderr().write(line);
        }
        let mut queue = QUEUE.lock();
        if queue.is_bounded && queue.text.len() >= FULL_BYTES {
            queue.dropped_lines += 1;
        } else {
            queue.text.extend_from_slice(line);
            CHANGED.notify_all();
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Starts the thread.
pub fn start() -> io::Result<()> {
    std::thread::Builder::new().name("dsm-log".into()).spawn(write_out).map(drop)
}

fn write_out() {
    WRITES_DIRECTLY.set(true);
    loop {
        let (text, dropped_lines) = take();
        // A pipe keeps a short write whole, so these lines do not mingle with another process's.
        for line in text.split_inclusive(|&byte| byte == b'\n') {
            io::stderr().write_all(line).ok();
        }
        if dropped_lines > 0 {
            tracing::warn!(dropped_lines, "standard error did not keep up with the log");
        }
    }
}

/// Waits for text, and takes it with the count of the lines that were dropped after it.
fn take() -> (Vec<u8>, u64) {
    let mut queue = QUEUE.lock();
    queue.is_writing = false;
    CHANGED.notify_all();
    CHANGED.wait_while(&mut queue, |queue| queue.text.is_empty());
    queue.is_writing = true;
    (std::mem::take(&mut queue.text), std::mem::take(&mut queue.dropped_lines))
}

/// Drops no more lines. It is for the last few, which say why the node ends.
pub fn keep_the_rest() {
    QUEUE.lock().is_bounded = false;
}

/// Waits until every line has been written, or the time is up.
pub fn flush(timeout: Duration) {
    let is_busy = |queue: &mut Queue| queue.is_writing || !queue.text.is_empty();
    CHANGED.wait_while_for(&mut QUEUE.lock(), is_busy, timeout);
}
