//! The socket of the node's pod. It answers as the daemon's does, but only to the commands that look.
//!
//! The one change that it passes on is to note that a trace is published. It also has the node's log and `doctor`.

use std::process::Stdio;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context as _, Result, anyhow};
use axum::body::Body;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use futures_util::StreamExt;
use lazuli_registry::Digest;
use lazulid::Failure;
use lazulid::api::Event;
use reqwest::Method;
use tokio::process::Command;
use tokio::sync::Semaphore;
use tokio_util::io::ReaderStream;

use crate::context::Context;
use crate::setup::node::service::{AGENT, DAEMON};

/// The pod must not be able to load the node, so only so much is done for it at once.
const PARALLEL_ANSWERS: usize = 4;
const PARALLEL_LOGS: usize = 4;
const ANSWER_TIMEOUT: Duration = Duration::from_secs(30);
const EARLIER_LINES: &str = "--lines=100";
const REFUSAL: &str = "Lazuli's pod can only look, with ls, status and doctor; hint: run other commands on the node";

struct Window {
    context: Arc<Context>,
    answering: Semaphore,
    logging: Arc<Semaphore>,
}

type Shared = State<Arc<Window>>;

pub fn routes(context: Arc<Context>) -> Router {
    let window =
        Window { context, answering: Semaphore::new(PARALLEL_ANSWERS), logging: Semaphore::new(PARALLEL_LOGS).into() };
    let trace = async |State(window): Shared, Path(image): Path<Digest>| {
        window.pass_on(Method::GET, &format!("/v1/traces/{image}")).await
    };
    let published = async |State(window): Shared, Path(image): Path<Digest>| {
        window.pass_on(Method::POST, &format!("/v1/traces/{image}/published")).await
    };
    Router::new()
        .route("/v1/status", get(async |State(window): Shared| window.pass_on(Method::GET, "/v1/status").await))
        .route("/v1/images", get(async |State(window): Shared| window.pass_on(Method::GET, "/v1/images").await))
        .route("/v1/traces/{image}", get(trace))
        .route("/v1/traces/{image}/published", post(published))
        .route("/v1/doctor", get(async |State(window): Shared| window.answer(doctor()).await))
        .route("/v1/log", get(async |State(window): Shared| window.log(EARLIER_LINES)))
        .route(
            "/v1/log/{cursor}",
            get(async |State(window): Shared, Path(cursor): Path<String>| {
                window.log(&format!("--after-cursor={cursor}"))
            }),
        )
        .fallback(async || refuse(&anyhow!(REFUSAL)))
        .with_state(window.into())
}

impl Window {
    async fn pass_on(&self, method: Method, route: &str) -> Response {
        self.answer(async { Ok(self.context.daemon.send(method, route, &()).await?.bytes().await?.into()) }).await
    }

    async fn answer(&self, work: impl Future<Output = Result<Vec<u8>>>) -> Response {
        let in_turn = async {
            let _turn = self.answering.acquire().await?;
            work.await
        };
        match tokio::time::timeout(ANSWER_TIMEOUT, in_turn).await {
            Ok(outcome) => outcome.map_or_else(|error| refuse(&error), IntoResponse::into_response),
            Err(_) => refuse(&anyhow!("the node did not answer in time")),
        }
    }

    /// The journal's entries of both services, in JSON, for as long as the client listens. `start` says from where.
    fn log(&self, start: &str) -> Response {
        let follow = || {
            let turn = self.logging.clone().try_acquire_owned().context("too many follow the log")?;
            let mut command = Command::new("journalctl");
            command.args(["--follow", "--all", "--quiet", "--output=json", "--output-fields=MESSAGE"]);
            command.args(["--unit", DAEMON, "--unit", AGENT, start]);
            let mut child = command.stdout(Stdio::piped()).stderr(Stdio::null()).kill_on_drop(true).spawn()?;
            let entries = ReaderStream::new(child.stdout.take().context("journalctl has no output")?);
            let held = (child, turn);
            anyhow::Ok(Body::from_stream(entries.inspect(move |_| _ = &held)))
        };
        follow().map_or_else(|error| refuse(&error), IntoResponse::into_response)
    }
}

/// In a process of its own, it reads the configuration as it is now.
async fn doctor() -> Result<Vec<u8>> {
    let output = Command::new("/proc/self/exe").args(["--json", "doctor"]).kill_on_drop(true).output().await?;
    let report: serde_json::Value = serde_json::from_slice(&output.stdout)?;
    let Some(error) = report.get("error") else { return Ok(output.stdout) };
    let check = serde_json::json!({ "name": "doctor", "verdict": "fail", "finding": error, "remedy": null });
    Ok(serde_json::json!({ "ok": false, "checks": [check] }).to_string().into())
}

fn refuse(error: &anyhow::Error) -> Response {
    (StatusCode::UNPROCESSABLE_ENTITY, Json(Event::Error(Failure::of(error).for_client()))).into_response()
}
