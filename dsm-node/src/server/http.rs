//! What a node tells those who watch it, over plain HTTP.
//!
//! `/health` says that the serving thread runs and no group's Raft core is stuck, `/ready` that the node
//! serves every model, and `/metrics` gives its figures in the OpenMetrics format. None of them shows
//! a region or its data.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use dsm_wire::config::NodeConfig;
use hyper::header::{CONTENT_TYPE, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Response, StatusCode};
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;

use super::listener::Listener;
use super::report;
use crate::error::NodeError;
use crate::node::Node;
use crate::tasks::Tasks;

/// How many requests are served at once. Others wait in the kernel's queue.
const MAX_REQUESTS: usize = 64;
/// How long a client has to ask and to read the answer.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(5);

const TEXT: &str = "text/plain; charset=utf-8";
const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

/// Binds the port. If nobody chose it and it is taken, the node does without.
pub(crate) async fn bind_http(config: &NodeConfig) -> Result<Option<TcpListener>, NodeError> {
    let address = config.monitoring_address();
    match TcpListener::bind(address).await {
        Ok(listener) => Ok(Some(listener)),
        Err(error) if config.monitoring.listen.is_some() => {
            Err(NodeError::Monitoring { address, error })
        }
        Err(error) => {
            tracing::warn!("{}", NodeError::Monitoring { address, error });
            Ok(None)
        }
    }
}

/// Answers one request on each connection, for as long as the node runs.
pub(crate) async fn serve_http(socket: TcpListener, listener: Arc<Listener>, tasks: Tasks) {
    let permits = Arc::new(Semaphore::new(MAX_REQUESTS));
    while let Ok(permit) = permits.clone().acquire_owned().await {
        let Ok((stream, _)) = socket.accept().await else {
            // The usual cause is that the process is out of files, so an immediate retry would spin.
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let listener = listener.clone();
        let service = service_fn(move |request| {
            let response = answer(&listener, request.method(), request.uri().path());
            std::future::ready(Ok::<_, Infallible>(response))
        });
        let exchange =
            http1::Builder::new().keep_alive(false).serve_connection(TokioIo::new(stream), service);
        tasks.spawn(async move {
            tokio::time::timeout(REQUEST_TIMEOUT, exchange).await.ok();
            drop(permit);
        });
    }
}

fn is_stuck(node: &Node) -> bool {
    node.log().is_stuck() || node.hosted().summaries().values().any(|group| group.is_stuck)
}

fn answer(listener: &Arc<Listener>, method: &Method, path: &str) -> Response<String> {
    let text = |status, line: &str| (status, TEXT, format!("{line}\n"));
    let (status, kind, body) = match path {
        _ if ![Method::GET, Method::HEAD].contains(method) => {
            text(StatusCode::METHOD_NOT_ALLOWED, "use GET")
        }
        "/health"
            if listener.shut_out_cause().is_none()
                && listener.node().is_some_and(|node| is_stuck(node)) =>
        {
            text(
                StatusCode::SERVICE_UNAVAILABLE,
                "the Raft core is stuck, and not on the disk; restart this node",
            )
        }
        "/health" => text(StatusCode::OK, "running"),
        "/ready" => match listener.why_not_ready() {
            None => text(StatusCode::OK, "ready"),
            Some(why) => text(StatusCode::SERVICE_UNAVAILABLE, &why),
        },
        "/metrics" => (StatusCode::OK, OPEN_METRICS, report::render(listener)),
        _ => text(StatusCode::NOT_FOUND, "the routes are /health, /ready and /metrics"),
    };
    let mut response = Response::new(body);
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(kind));
    response
}
