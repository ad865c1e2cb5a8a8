//! A stand-in for the cloud, which checks and counts readings.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use anyhow::Result;
use axum::extract::State;
use axum::routing::{get, post};
use axum::{Json, Router};
use http::StatusCode;
use serde::Deserialize;
use serde_json::{Value, json};
use tokio_util::task::AbortOnDropHandle;

use super::agents::AGENTS;
use crate::base::clock::Time;
use crate::net::server::{self, ClientLimits, RouterService, Security};

pub struct Cloud {
    pub address: std::net::SocketAddr,
    counts: Arc<Counts>,
    _serving: AbortOnDropHandle<()>,
}

#[derive(Default)]
struct Counts {
    accepted: AtomicU64,
    rejected: AtomicU64,
}

#[derive(Deserialize)]
struct Batch {
    readings: Vec<Value>,
}

impl Cloud {
    pub fn start() -> Result<Self> {
        let counts = Arc::<Counts>::default();
        let router = Router::new()
            .route("/api/v1/ingest", post(ingest))
            .route("/api/v1/agent/heartbeat", get(Json(json!({ "status": "ok" }))))
            .route("/api/v1/machines", get(Json(json!(AGENTS))))
            .with_state(counts.clone());
        let service = Arc::new(RouterService::new(router, ClientLimits::default()));
        let (listener, serving) =
            server::serve_router(&service, ([127, 0, 0, 1], 0).into(), Security::Plaintext)?;
        Ok(Self { address: listener.bound, counts, _serving: serving })
    }

    pub fn summary(&self) -> String {
        let Counts { accepted, rejected } = &*self.counts;
        format!("the cloud has accepted {} and rejected {}", accepted.load(Relaxed), rejected.load(Relaxed))
    }
}

async fn ingest(State(counts): State<Arc<Counts>>, Json(batch): Json<Batch>) -> (StatusCode, Json<Value>) {
    let faults = batch
        .readings
        .iter()
        .enumerate()
        .filter_map(|(index, reading)| Some((index, faulty_field(reading)?)));
    let errors: Vec<_> = faults
        .map(|(index, field)| json!({ "index": index, "error": format!("bad or missing {field}") }))
        .collect();
    let accepted = batch.readings.len() - errors.len();
    counts.accepted.fetch_add(accepted as u64, Relaxed);
    counts.rejected.fetch_add(errors.len() as u64, Relaxed);
    (
        StatusCode::MULTI_STATUS,
        Json(json!({ "accepted_count": accepted, "rejected_count": errors.len(), "errors": errors })),
    )
}

fn faulty_field(reading: &Value) -> Option<&'static str> {
    let is_sound = |field: &&str| match *field {
        "value" => reading[field].is_number(),
        "timestamp" => reading[field].as_str().is_some_and(|time| time.parse::<Time>().is_ok()),
        _ => reading[field].is_string(),
    };
    ["machine_identifier", "timestamp", "metric_name", "value", "unit"]
        .into_iter()
        .find(|field| !is_sound(field))
}
