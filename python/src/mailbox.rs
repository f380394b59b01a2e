//! How the client's thread tells Python something.
//!
//! That thread must never wait for the GIL. It renews sessions and leases, so a long computation in Python
//! would then cost the program its locks. It leaves a notice here instead, and a Python thread takes it.

use std::io;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};
use std::task::{Wake, Waker};
use std::time::Duration;

use parking_lot::{Mutex, RwLock};
use pyo3::prelude::*;
use tracing::Level;

/// The mailbox that was made last, which is this process's.
static WARNINGS: RwLock<Option<Sender<Notice>>> = RwLock::new(None);
/// The lock is never freed in a process that was forked while another thread held it.
const LOCK_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(IntoPyObject)]
enum Notice {
    /// The call with this number should be polled.
    Wake(u64),
    Warning(String),
}

#[pyclass(frozen, module = "dsm._native")]
pub(crate) struct Mailbox {
    sender: Sender<Notice>,
    receiver: Mutex<Receiver<Notice>>,
}

struct Ticket {
    sender: Sender<Notice>,
    number: u64,
}

impl Wake for Ticket {
    fn wake(self: Arc<Self>) {
        self.sender.send(Notice::Wake(self.number)).ok();
    }
}

/// Is given each of the client's warnings in one write.
struct WarningWriter;

impl io::Write for WarningWriter {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        if let Some(sender) = WARNINGS.try_read().as_deref().and_then(Option::as_ref) {
            sender.send(Notice::Warning(String::from_utf8_lossy(line).trim().to_owned())).ok();
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Mailbox {
    pub(crate) fn waker(&self, number: u64) -> Waker {
        Arc::new(Ticket { sender: self.sender.clone(), number }).into()
    }
}

#[pymethods]
impl Mailbox {
    /// From now on the client's warnings come here.
    #[new]
    fn new() -> Self {
        let (sender, receiver) = mpsc::channel();
        if let Some(mut warnings) = WARNINGS.try_write_for(LOCK_TIMEOUT) {
            *warnings = Some(sender.clone());
        }
        let log =
            tracing_subscriber::fmt().with_max_level(Level::WARN).with_writer(|| WarningWriter);
        // A forked child has its parent's subscriber already.
        log.without_time().with_level(false).with_target(false).try_init().ok();
        Self { sender, receiver: Mutex::new(receiver) }
    }

    /// Waits for a notice, and returns all that there are.
    fn take(&self, py: Python<'_>) -> Vec<Notice> {
        py.detach(|| {
            let receiver = self.receiver.lock();
            receiver.recv().into_iter().chain(receiver.try_iter()).collect()
        })
    }
}
