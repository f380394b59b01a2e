//! Brings the logs and the panics of the code under test into the trace.

use std::fmt::{Debug, Write};
use std::panic::{self, AssertUnwindSafe};
use std::sync::Once;

use tracing::field::Field;
use tracing::level_filters::LevelFilter;
use tracing::span::{Attributes, Id, Record};
use tracing::{Event, Level, Metadata, Subscriber, dispatcher};

use crate::coverage::Seen;
use crate::trace::{Detail, Trace};

/// Runs `work` with this thread's logs going to the trace. Any panic fails the run, even one in a
/// task that nobody waits for, which tokio would swallow.
pub(crate) fn listen(trace: &Trace, work: impl FnOnce()) {
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let usual = panic::take_hook();
        panic::set_hook(Box::new(move |panic| {
            let listening = dispatcher::get_default(|current| {
                current.downcast_ref::<Listener>().map(|listener| listener.0.clone())
            });
            match listening {
                Some(trace) => trace.fail(panic),
                None => usual(panic),
            }
        }));
    });
    let listener = Listener(trace.clone());
    if tracing::subscriber::with_default(listener, || panic::catch_unwind(AssertUnwindSafe(work)))
        .is_err()
    {
        trace.fail("the simulation panicked");
    }
}

struct Listener(Trace);

impl Subscriber for Listener {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        let is_from = |prefix| metadata.target().starts_with(prefix);
        metadata.is_event()
            && (is_from("dsm_") || self.0.detail == Detail::Raft && is_from("openraft"))
    }

    fn max_level_hint(&self) -> Option<LevelFilter> {
        Some(LevelFilter::DEBUG)
    }

    fn event(&self, event: &Event<'_>) {
        let mut line = String::new();
        event.record(&mut |field: &Field, value: &dyn Debug| {
            match field.name() {
                "message" => write!(line, "{value:?}"),
                name => write!(line, " {name}={value:?}"),
            }
            .ok();
        });
        // Nodes watch their certificate files, which a simulation removes once they are loaded.
        if !line.starts_with("keeping the old certificates") {
            self.0.log(&line);
        }
        if line.starts_with("wrote a checkpoint") {
            self.0.count(Seen::Checkpoint);
        } else if line.starts_with("installing a snapshot") {
            self.0.count(Seen::Snapshot);
        } else if line.starts_with("installing a peer's state") {
            self.0.count(Seen::StateTransfer);
        } else if *event.metadata().level() == Level::ERROR && line.contains("It serves nothing") {
            self.0.heard_confession(&line);
        } else if line.starts_with("has a leader") {
            self.0.heard_of_leader(&line);
        }
    }

    fn new_span(&self, _: &Attributes<'_>) -> Id {
        Id::from_u64(1)
    }

    fn record(&self, _: &Id, _: &Record<'_>) {}

    fn record_follows_from(&self, _: &Id, _: &Id) {}

    fn enter(&self, _: &Id) {}

    fn exit(&self, _: &Id) {}
}
