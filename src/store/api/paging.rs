//! Lists, a page at a time.

use anyhow::Result;
use axum::Json;
use serde::{Deserialize, Serialize};

use super::error::{ApiResult, Problem};
use crate::base::name::Name;
use crate::store::db::{Mode, Row, Value};
use crate::store::state::Store;

#[derive(Serialize, Deserialize)]
pub struct Listing<T> {
    pub items: Vec<T>,
    /// The `cursor` for the next page, if there is one.
    pub next: Option<String>,
}

#[derive(Deserialize)]
pub struct Paging {
    limit: Option<u16>,
    /// The last page's `next`.
    pub cursor: Option<Name>,
    pub tenant_id: Option<Name>,
}

impl Paging {
    /// Runs `query`, whose `$1` is the cursor and whose first column is the next page's cursor.
    pub async fn list<T: Serialize + Send + 'static>(
        &self,
        store: &Store,
        query: String,
        parameters: Vec<Value>,
        read: fn(&Row) -> Result<T>,
    ) -> ApiResult<Json<Listing<T>>> {
        let limit = usize::from(self.limit.unwrap_or(100));
        if !(1..=1000).contains(&limit) {
            return Err(Problem::bad_request("`limit` is from 1 to 1000."));
        }
        let query = format!("{query} LIMIT ${}", parameters.len() + 1);
        let parameters = [parameters, vec![(limit as i64 + 1).into()]].concat();
        let rows = store.database.run(Mode::Statement, move |sql| sql.query(&query, &parameters)).await?;
        let last = if rows.len() > limit { rows.get(limit - 1) } else { None };
        let next = last.and_then(|row| {
            row.maybe_text(0).map(Into::into).or(row.maybe_int(0).map(|number| number.to_string()))
        });
        Ok(Json(Listing { items: rows.iter().take(limit).map(read).collect::<Result<_>>()?, next }))
    }

    /// For a list that goes from the newest number down.
    pub fn before(&self) -> ApiResult<Value> {
        let before = self.cursor.as_ref().map_or(Ok(i64::MAX), |cursor| cursor.parse());
        Ok(before.map_err(|_| Problem::bad_request("`cursor` is not the `next` of an earlier page."))?.into())
    }

    pub fn after(&self) -> Value {
        self.cursor.as_deref().unwrap_or_default().into()
    }
}
