//! Failures as the API reports them, and reading requests so that theirs are reported alike.

use std::fmt;
use std::sync::Arc;

use axum::extract::{FromRequest, FromRequestParts, Request};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use http::StatusCode;
use http::request::Parts;
use hyper::body::Body as _;
use serde::de::DeserializeOwned;

use crate::auth::identity::credential::Places;
use crate::base::clock::Time;
use crate::base::name::Name;
use crate::base::refusal::Refusal;
use crate::base::settings::document::reword;
use crate::net::client::without_bom;
use crate::net::server::memory::Holder;
use crate::net::server::{ErrorFormat, RequestId, problem};
use crate::store::rejection::Rejection;
use crate::store::state::Store;

pub type ApiResult<T> = Result<T, Problem>;

#[derive(Debug)]
pub enum Problem {
    Own(StatusCode, &'static str, String),
    Refused(Refusal),
}

impl Problem {
    pub fn new(status: StatusCode, code: &'static str, detail: impl Into<String>) -> Self {
        Self::Own(status, code, detail.into())
    }

    pub fn bad_request(detail: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, "bad_request", detail)
    }

    pub fn conflict(detail: impl Into<String>) -> Self {
        Self::new(StatusCode::CONFLICT, "conflict", detail)
    }

    pub fn forbidden(detail: &str) -> Self {
        Self::new(StatusCode::FORBIDDEN, "forbidden", detail)
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Own(.., detail) => f.write_str(detail),
            Self::Refused(refusal) => refusal.fmt(f),
        }
    }
}

impl std::error::Error for Problem {}

impl From<Refusal> for Problem {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}

impl From<Rejection> for Problem {
    fn from(rejection: Rejection) -> Self {
        let (status, code) = match rejection {
            Rejection::BadRequest(_) => (StatusCode::BAD_REQUEST, "bad_request"),
            Rejection::Forbidden(_) => (StatusCode::FORBIDDEN, "forbidden"),
            Rejection::NotFound(_) => (StatusCode::NOT_FOUND, "not_found"),
            Rejection::Conflict(_) => (StatusCode::CONFLICT, "conflict"),
            Rejection::UnknownTenant(_) => (StatusCode::UNPROCESSABLE_ENTITY, "unknown_tenant"),
            Rejection::BadRows(_) => (StatusCode::UNPROCESSABLE_ENTITY, "bad_rows"),
        };
        Self::new(status, code, rejection.to_string())
    }
}

/// Anything that is not the caller's fault is logged, and the caller learns only to try again.
impl From<anyhow::Error> for Problem {
    fn from(error: anyhow::Error) -> Self {
        error.downcast::<Rejection>().map(Self::from).or_else(anyhow::Error::downcast).unwrap_or_else(
            |error| {
                tracing::error!("a request failed: {error:#}");
                Refusal::AuthUnavailable("The store cannot use its database just now.").into()
            },
        )
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let response = match self {
            Self::Own(status, code, detail) => problem(status, code, &detail, &RequestId::next()),
            Self::Refused(refusal) => {
                ErrorFormat::Problem.respond(&refusal, &RequestId::next(), Time::system())
            }
        };
        response.map(Into::into)
    }
}

/// A JSON body. An empty one counts as `{}`.
pub struct Body<T>(pub T);

impl<T: DeserializeOwned + Send + 'static> FromRequest<Arc<Store>> for Body<T> {
    type Rejection = Problem;

    /// Only callers that have been let in get this far, so no stranger takes up memory.
    async fn from_request(request: Request, store: &Arc<Store>) -> ApiResult<Self> {
        let limits = &store.settings.client_limits;
        let holder =
            Places::usual().find(request.headers(), None, usize::MAX)?.map_or(0, |token| token.hash.short());
        // An import may be larger than a share, and then has that share to itself.
        let size = request.body().size_hint().exact().unwrap_or(limits.max_body.0).min(limits.memory().share);
        let _room = store.memory.reserve(Holder::Credential(holder), size, limits.memory())?;
        let bytes = Bytes::from_request(request, store).await.map_err(|rejection| {
            let mut causes =
                std::iter::successors(Some(&rejection as &dyn std::error::Error), |error| error.source());
            causes
                .find_map(|cause| cause.downcast_ref().cloned())
                .unwrap_or(Refusal::BadRequest("The body cannot be read."))
        })?;
        let parse =
            move || serde_json::from_slice(if bytes.is_empty() { b"{}" } else { without_bom(&bytes) });
        let parsed = tokio::task::spawn_blocking(parse).await.map_err(anyhow::Error::new)?;
        parsed.map(Self).map_err(|error| Problem::bad_request(reword(&error.to_string())))
    }
}

/// The `{id}` in a path. `?id=` beats it, for ids such as `..` that no path can hold.
pub struct Id(pub Name);

impl<S: Sync + Send> FromRequestParts<S> for Id {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> ApiResult<Self> {
        #[derive(serde::Deserialize)]
        struct InQuery {
            id: Option<Name>,
        }
        if let Query(InQuery { id: Some(id) }) = Query::from_request_parts(parts, state).await? {
            return Ok(Self(id));
        }
        // A key may be called `import`, whose path is also another operation's.
        if parts.uri.path().ends_with("/api-keys/import") {
            return Ok(Self(Name::fixed("import")));
        }
        let id = axum::extract::Path::from_request_parts(parts, state).await;
        id.map(|id| Self(id.0)).map_err(|rejection| Problem::bad_request(rejection.body_text()))
    }
}

pub struct Query<T>(pub T);

impl<T: DeserializeOwned, S: Sync> FromRequestParts<S> for Query<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> ApiResult<Self> {
        let query = axum::extract::Query::try_from_uri(&parts.uri);
        query.map(|query| Self(query.0)).map_err(|rejection| Problem::bad_request(rejection.body_text()))
    }
}
