//! `merge = "lines"`: one item a line, as in NDJSON, Splunk's HEC and Elasticsearch's `_bulk`.

use bytes::Bytes;

use super::Items;

pub(super) fn items(body: Bytes) -> Option<Items> {
    let count = body.split_inclusive(|byte| *byte == b'\n').count();
    Items::whole(body, count)
}
