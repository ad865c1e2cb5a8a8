//! The console's files. They hold no data: the browser gets that from the API, with the operator's token as a
//! Bearer. There is no cookie, so no other site can act through a browser that is signed in.

use std::sync::Arc;

use axum::Router;

use crate::net::server::pages;
use crate::store::state::Store;

pub(super) fn router() -> Router<Arc<Store>> {
    pages::router(&[
        ("/", include_str!("index.html")),
        ("/console.js", include_str!("console.js")),
        ("/api.js", include_str!("api.js")),
        ("/boxes.js", include_str!("boxes.js")),
        ("/keys.js", include_str!("keys.js")),
        ("/operations.js", include_str!("operations.js")),
    ])
}
