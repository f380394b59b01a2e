//! A caller that makes none of the client's own checks.

use std::path::Path;
use std::time::Duration;

use dsm_consistency::log::{Command, Outcome};
use dsm_consistency::{GroupId, RegionId, SessionId};
use dsm_harness::{Cluster, Node, PATIENCE};
use dsm_wire::config::{ClientConfig, TlsFiles};
use dsm_wire::{
    CallId, Envelope, Failure, Inbox, Outbox, Push, Reply, Request, Response, StreamKind,
};
use quinn::Connection;

use crate::support::{Result, dial_as};

pub type Answer = std::result::Result<Reply, Failure>;

pub fn files_of(config: &Path) -> Result<TlsFiles> {
    Ok(ClientConfig::load(config)?.tls)
}

/// One stream of calls.
pub struct Raw {
    pub connection: Connection,
    /// All that the node has pushed so far.
    pub pushes: Vec<Push>,
    outbox: Outbox,
    inbox: Inbox<Response>,
    last_call: u64,
}

impl Raw {
    pub async fn connect(
        cluster: &Cluster,
        node: Node,
        group: GroupId,
        files: &TlsFiles,
    ) -> Result<Self> {
        let connection = dial_as(cluster, node, group, files).await?;
        Self::open(connection, &StreamKind::Ordered(0.into())).await
    }

    pub async fn open(connection: Connection, kind: &StreamKind) -> Result<Self> {
        let (outbox, inbox) = dsm_wire::open_stream(&connection, kind).await?;
        Ok(Self { connection, pushes: Vec::new(), outbox, inbox, last_call: 0 })
    }

    fn send(&mut self, request: Request) -> CallId {
        self.last_call += 1;
        self.outbox.send(&Envelope(CallId(self.last_call), request));
        CallId(self.last_call)
    }

    async fn reply_to_any(&mut self, calls: &[CallId]) -> Result<(CallId, Answer)> {
        loop {
            match tokio::time::timeout(PATIENCE, self.inbox.next()).await?? {
                Response::Reply(call, answer) if calls.contains(&call) => {
                    return Ok((call, answer));
                }
                Response::Reply(..) => {}
                Response::Push(push) => self.pushes.push(push),
            }
        }
    }

    pub async fn ask(&mut self, request: Request) -> Result<Answer> {
        let call = self.send(request);
        Ok(self.reply_to_any(&[call]).await?.1)
    }

    /// For a request that may have no reply. A denial would come before the reply to the next request.
    pub async fn tell(&mut self, request: Request) -> Result<Option<Answer>> {
        let calls = [self.send(request), self.send(Request::CatchUp)];
        let (call, answer) = self.reply_to_any(&calls).await?;
        Ok((call == calls[0]).then_some(answer))
    }

    pub async fn open_session(&mut self) -> Result<Option<SessionId>> {
        let open = Command::Open { label: "raw".parse()?, timeout: Duration::from_secs(3600) };
        Ok(match self.ask(Request::Propose(open)).await? {
            Ok(Reply::Outcome(Outcome::Opened(session))) => Some(session),
            _ => None,
        })
    }

    pub async fn id_of(&mut self, region: &str) -> Result<RegionId> {
        self.ask(Request::CatchUp).await??;
        Ok(match self.ask(Request::Find(region.parse()?)).await?? {
            Reply::Regions(found) => found[0].id,
            Reply::Object(info, _) => info.id,
            other => panic!("{other:?}"),
        })
    }
}
